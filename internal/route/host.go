package route

import (
	"cmp"
	"context"
	"errors"
	"os"
	"regexp"
	"slices"
	"strings"

	"hwagent/internal/nodes"
	"hwagent/internal/openssh"
	"hwagent/internal/platform/peer"
	"hwagent/internal/sshconfig"
)

// A Caller is the program that wants a host.
type Caller struct {
	// Process is empty where nobody is connecting, as for doctor.
	peer.Process
	Call        openssh.Call
	BehindShell bool // it is our parent's parent
}

// IsSSH is false for a library that reads ssh's files.
func (c Caller) IsSSH() bool { return c.Is("ssh") }

// ssh is empty for any other caller, whose variables may have changed since it started.
func (c Caller) ssh() peer.Process {
	if !c.IsSSH() {
		return peer.Process{}
	}
	return c.Process
}

// FindCaller returns who has started us. Only ssh's command line can be read: any other gets a plain call to host.
func FindCaller(folder sshconfig.Folder, host string) Caller {
	c := Caller{Process: peer.Described(os.Getppid())}
	if isOurShell(c.Process) {
		c = Caller{Process: peer.Described(peer.ParentOf(c.PID)), BehindShell: true}
	}
	if c.IsSSH() {
		c.Call = openssh.ParseCall(c.Args)
	} else {
		c.Call = folder.CallTo(host)
	}
	return c
}

// isOurShell reports whether a process is only there to run our command.
func isOurShell(p peer.Process) bool {
	takesCommand := len(p.Args) >= 3 && (p.Args[1] == "-c" || strings.EqualFold(p.Args[1], "/c"))
	return takesCommand && !p.Is("ssh") && ourCommand.MatchString(strings.Join(p.Args[2:], " "))
}

var ourCommand = regexp.MustCompile(`^[^\n;]*hwagent[^\n;]*(route|proxy )`)

// A Host is a name that ssh has been given, with what ssh would make of it without us.
type Host struct {
	Caller   Caller
	Config   *sshconfig.Config
	Resolved sshconfig.ResolvedConfig

	InCluster bool
	Cluster   sshconfig.Cluster
	List      nodes.List
	Node      string // its name in the cluster, spelled as Teleport wants it
	HasList   bool   // as it was when IsListed was looked up
	IsListed  bool

	// DecidedBy is the line that has kept the host from Teleport, once Facts has found one.
	DecidedBy *sshconfig.Place

	id       string // of a listed node
	folder   sshconfig.Folder
	state    sshconfig.State
	clusters []sshconfig.Cluster
}

// Look asks ssh about the caller's host. It returns a Host with an error too, as if nothing were configured.
func Look(ctx context.Context, folder sshconfig.Folder, state sshconfig.State, clusters []sshconfig.Cluster, caller Caller) (*Host, error) {
	h := &Host{Caller: caller, Config: folder.Read(caller.Call.ConfigFile), folder: folder, state: state, clusters: clusters}
	answer, err := h.ask(ctx, caller.Call)
	if err != nil {
		answer = sshconfig.ResolvedConfig{HostName: strings.ToLower(caller.Call.Host), Port: "22"}
	}
	if errors.Is(err, sshconfig.ErrNoSSH) && !caller.IsSSH() {
		err = nil
	}
	h.Resolved = answer
	if cluster, ok := sshconfig.ClusterOf(answer.HostName, clusters); ok && sshconfig.IsHostName(answer.HostName) {
		h.PlaceIn(cluster, answer.HostName)
	}
	return h, err
}

func (h *Host) ask(ctx context.Context, call openssh.Call) (sshconfig.ResolvedConfig, error) {
	return h.Config.Ask(ctx, h.Caller.ssh(), call)
}

// names are those by which a section can mean the host.
func (h *Host) names() []string { return []string{h.Caller.Call.Host, h.Resolved.HostName} }

// PlaceIn takes the host for the one of a cluster that has this HostName. ssh gives that in lower case, but
// Teleport tells Build-7 from build-7. So it is spelled as the list has it, as it was typed, or as a HostName line has it.
func (h *Host) PlaceIn(cluster sshconfig.Cluster, hostName string) {
	typed := h.Caller.Call.Host
	spellings := []string{typed}
	for _, s := range h.Config.Settings([]string{typed}, "hostname") {
		spellings = append(spellings, strings.ReplaceAll(s.Value(), "%h", typed))
	}
	isSpelling := func(s string) bool { return len(s) == len(hostName) && strings.EqualFold(s, hostName) }
	if i := slices.IndexFunc(spellings, isSpelling); i >= 0 {
		hostName = spellings[i]
	}
	h.InCluster, h.Cluster, h.Node = true, cluster, hostName
	if end := len(hostName) - len(cluster.Name) - 1; end > 0 && strings.EqualFold(hostName[end:], "."+cluster.Name) {
		h.Node = hostName[:end]
	}
	h.List = nodes.Of(h.folder, h.state, cluster)
	h.findInList()
}

func (h *Host) findInList() {
	found := h.List.Find(h.Node)
	h.HasList, h.IsListed = found.HasList, found.IsListed
	h.Node, h.id = cmp.Or(found.Spelled, h.Node), found.ID
}

// ownSettings returns those with one of the keywords that are for this host, and not for all of its cluster.
func (h *Host) ownSettings(keywords ...string) []sshconfig.Setting {
	return slices.DeleteFunc(h.Config.Settings(h.names(), keywords...), func(s sshconfig.Setting) bool {
		return s.MayApplyTo(sshconfig.AnyHost) || s.MayApplyTo(sshconfig.AnyNodeOf(h.Cluster.Name))
	})
}

// HasOwnPort reports whether port was given for this very host. Many programs give 22 for every host,
// so that counts only where it may choose between namesakes.
func (h *Host) HasOwnPort(port string) bool {
	if port == "22" && h.List.Count(h.Node) == 1 {
		return false
	}
	isIt := func(s sshconfig.Setting) bool { return s.Value() == port }
	return h.Caller.Call.Port != "" || port != h.Resolved.Port || slices.ContainsFunc(h.ownSettings("port"), isIt)
}
