package main

import (
	"os"
	"path/filepath"

	"hwagent/internal/platform/system"
	"hwagent/internal/sshconfig"
)

// ownPath returns the path by which ssh and the service run this program. It prefers a link to
// the link's target, which an upgrade may move, but not a link that another user could change.
func ownPath() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	var links []string
	for _, place := range sshconfig.Places("hwagent") {
		links = append(links, sshconfig.FindFallback(place))
	}
	if started, err := filepath.Abs(os.Args[0]); err == nil && filepath.Base(os.Args[0]) != os.Args[0] {
		links = append(links, sshconfig.FindProgram(started))
	}
	for _, link := range links {
		if system.SameFile(link, self) {
			return link, nil
		}
	}
	return self, nil
}
