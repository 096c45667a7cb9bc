package route

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/nodes"
)

// A Host is a name that ssh was given, with the settings that ssh would use for it without hwagent.
type Host struct {
	Caller   Caller
	Config   *sshconfig.Config
	Resolved sshconfig.ResolvedConfig

	// The next fields are only set if the HostName is under a cluster's name.
	InCluster bool
	Cluster   teleport.Cluster
	List      nodes.List
	Node      nodes.Match

	// DialledPort is the port that a ProxyCommand was given, or "". A library may use one that is in no file.
	DialledPort string

	// DecidedBy is the line that keeps the host away from Teleport, once Facts has found one.
	DecidedBy *sshconfig.Place

	spelledName string // the HostName with its capitals
	folder      sshsetup.Folder
	state       sshsetup.State
	clusters    []teleport.Cluster

	// These read their files on the first call.
	knownHostsFiles func() []knownHostsFile
	rootCAs         func() []string
}

// Look runs `ssh -G` for the caller's host, and looks the result up among the clusters. If ssh
// fails, it returns the error together with a Host that has default settings.
func Look(ctx context.Context, folder sshsetup.Folder, state sshsetup.State, clusters []teleport.Cluster, caller Caller) (*Host, error) {
	h := &Host{Caller: caller, folder: folder, state: state, clusters: clusters}
	h.knownHostsFiles = sync.OnceValue(h.readKnownHosts)
	h.rootCAs = sync.OnceValue(func() []string {
		if h.Cluster.IsLeaf() {
			return h.Cluster.RootCAs()
		}
		return h.Cluster.HostCAs()
	})

	// The files are read while ssh runs, because every connection waits for both.
	var reading sync.WaitGroup
	reading.Go(func() { h.Config = folder.Read(caller.Call.ConfigFile) })
	resolved, err := sshconfig.Resolve(ctx, caller.ssh(), caller.Call)
	reading.Wait()
	h.Resolved = h.Config.WithRouteNone(caller.Call, resolved)
	if err != nil {
		h.Resolved = sshconfig.ResolvedConfig{HostName: strings.ToLower(caller.Call.Host), Port: "22"}
	}
	if errors.Is(err, sshconfig.ErrNoSSH) && !caller.IsSSH() {
		err = nil // A library needs no ssh.
	}
	if cluster, ok := FindCluster(folder, state, clusters, h.Resolved.HostName); ok {
		h.PlaceIn(cluster, h.Resolved.HostName)
	}
	return h, err
}

// FindCluster returns the one of the clusters that a host name belongs to.
func FindCluster(folder sshsetup.Folder, state sshsetup.State, clusters []teleport.Cluster, hostName string) (teleport.Cluster, bool) {
	cluster, ok := teleport.ClusterOf(hostName, clusters)
	if root, isRootsNode := nodes.Of(folder, state, cluster).RootThatLists(hostName); isRootsNode {
		return root, true
	}
	return cluster, ok
}

// PlaceIn looks hostName up in a cluster's node list.
func (h *Host) PlaceIn(cluster teleport.Cluster, hostName string) {
	if h.InCluster && h.Cluster == cluster && strings.EqualFold(h.spelledName, hostName) {
		return
	}
	h.InCluster = true
	h.Cluster = cluster
	h.List = nodes.Of(h.folder, h.state, cluster)
	h.spelledName = h.withCapitals(hostName)
	h.LookUpAgain()
}

// LookUpAgain updates Node after a refresh of the list.
func (h *Host) LookUpAgain() { h.Node = h.List.Find(h.spelledName) }

// withCapitals returns hostName as it was typed, or as a HostName line has it. ssh passes the
// name on in lower case, but Teleport tells Build-7 from build-7.
func (h *Host) withCapitals(hostName string) string {
	typed := h.Caller.Call.Host
	spellings := []string{typed}
	for _, s := range h.Config.Settings([]string{typed}, "hostname") {
		spellings = append(spellings, strings.ReplaceAll(s.Value(), "%h", typed))
	}
	for _, spelling := range spellings {
		if len(spelling) == len(hostName) && strings.EqualFold(spelling, hostName) {
			return spelling
		}
	}
	return hostName
}

// names returns the names by which a Host or Match line can refer to the host.
func (h *Host) names() []string { return []string{h.Caller.Call.Host, h.Resolved.HostName} }

// ownSettings returns the settings with one of the keywords that single this host out.
// Settings for all hosts, or for the whole cluster, are left out.
func (h *Host) ownSettings(keywords ...string) []sshconfig.Setting {
	return slices.DeleteFunc(h.Config.Settings(h.names(), keywords...), func(s sshconfig.Setting) bool {
		return s.MayApplyTo(sshconfig.AnyHost) || s.MayApplyTo(sshconfig.AnyNodeOf(h.Cluster.Name))
	})
}

// HasOwnPort reports whether the port was given for this very host. Many programs pass port 22
// for every host, so that port only counts if it could choose between nodes of the same name.
func (h *Host) HasOwnPort(port string) bool {
	if port == "22" && len(h.Node.IDs) == 1 {
		return false
	}
	isIt := func(s sshconfig.Setting) bool { return s.Value() == port }
	return h.Caller.Call.Port != "" || port != h.Resolved.Port || slices.ContainsFunc(h.ownSettings("port"), isIt)
}

// ExpandTokens replaces tokens such as %h in a command or path, as ssh does. more holds
// further tokens, each followed by its value.
func (h *Host) ExpandTokens(s string, more ...string) string {
	typed, r := h.Caller.Call.Host, h.Resolved
	usual := []string{
		"%%", "%", "%h", r.HostName, "%p", r.Port, "%r", r.User, "%n", typed, "%k", cmp.Or(r.Value("hostkeyalias"), typed),
		"%d", filepath.Dir(string(h.folder)),
	}
	return strings.NewReplacer(append(usual, more...)...).Replace(s)
}
