package doctor

import (
	"slices"
	"strings"

	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport/nodes"
)

// Complete returns the destinations that start with typed, from the saved node lists and the
// user's SSH configuration. It keeps a login before the "@", and asks no cluster.
func Complete(folder sshsetup.Folder, state sshsetup.State, typed string) (destinations []string) {
	names := folder.Read("").HostNames()
	for _, list := range nodes.All(folder, state) {
		hosts, _ := list.Hosts()
		for _, h := range hosts {
			names = append(names, h.Host)
		}
	}
	login := typed[:strings.LastIndexByte(typed, '@')+1]
	for _, name := range names {
		if strings.HasPrefix(login+name, typed) {
			destinations = append(destinations, login+name)
		}
	}
	slices.Sort(destinations)
	return slices.Compact(destinations)
}
