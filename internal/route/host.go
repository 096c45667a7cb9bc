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

	// DialledPort is the port that a ProxyCommand was given, or "". A library may use a port that no file mentions.
	DialledPort string

	// DecidedBy is the line that keeps the host away from Teleport, once Facts has found one.
	DecidedBy *sshconfig.Place

	originalCaseName string // This is the HostName before ssh converted it to lower case.
	folder           sshsetup.Folder
	state            sshsetup.State
	clusters         []teleport.Cluster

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

// FindCluster returns the cluster that a host name belongs to. That is the one with the longest
// matching name, unless it is a leaf whose root lists a node of this name.
func FindCluster(folder sshsetup.Folder, state sshsetup.State, clusters []teleport.Cluster, hostName string) (teleport.Cluster, bool) {
	cluster, ok := teleport.ClusterOf(hostName, clusters)
	list := nodes.Of(folder, state, cluster)
	if root, isListedByRoot := list.RootThatLists(hostName); isListedByRoot {
		return root, true
	}
	return cluster, ok
}

// PlaceIn sets the host's cluster, and looks hostName up in that cluster's node list.
func (h *Host) PlaceIn(cluster teleport.Cluster, hostName string) {
	if h.InCluster && h.Cluster == cluster && strings.EqualFold(h.originalCaseName, hostName) {
		return
	}
	h.InCluster = true
	h.Cluster = cluster
	h.List = nodes.Of(h.folder, h.state, cluster)
	h.originalCaseName = h.withOriginalCase(hostName)
	h.LookUpAgain()
}

// LookUpAgain updates Node after a refresh of the list.
func (h *Host) LookUpAgain() { h.Node = h.List.Find(h.originalCaseName) }

// withOriginalCase returns hostName as it was typed, or as a HostName line has it. ssh converts the
// name to lower case, but Teleport distinguishes Build-7 from build-7.
func (h *Host) withOriginalCase(hostName string) string {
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

// hostSpecificSettings returns the settings with one of the keywords that apply to this host in particular.
// Settings for all hosts, or for the whole cluster, are left out.
func (h *Host) hostSpecificSettings(keywords ...string) []sshconfig.Setting {
	return slices.DeleteFunc(h.Config.Settings(h.names(), keywords...), func(s sshconfig.Setting) bool {
		return s.MayApplyTo(sshconfig.AnyHost) || s.MayApplyTo(sshconfig.AnyNodeOf(h.Cluster.Name))
	})
}

// HasOwnPort reports whether the port was given for this host in particular. Many programs pass port 22
// for every host, so that port does not count if exactly one listed node has the name.
func (h *Host) HasOwnPort(port string) bool {
	if port == "22" && len(h.Node.IDs) == 1 {
		return false
	}
	isSamePort := func(s sshconfig.Setting) bool { return s.Value() == port }
	return h.Caller.Call.Port != "" || port != h.Resolved.Port || slices.ContainsFunc(h.hostSpecificSettings("port"), isSamePort)
}

// ExpandTokens replaces tokens such as %h in a command or path, as ssh does. extra holds
// further tokens, each followed by its value.
func (h *Host) ExpandTokens(s string, extra ...string) string {
	typed := h.Caller.Call.Host
	r := h.Resolved
	standard := []string{
		"%%", "%", "%h", r.HostName, "%p", r.Port, "%r", r.User, "%n", typed, "%k", cmp.Or(r.Value("hostkeyalias"), typed),
		"%d", filepath.Dir(string(h.folder)),
	}
	return strings.NewReplacer(append(standard, extra...)...).Replace(s)
}
