package doctor

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"hwagent/certs"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/nodes"
	"hwagent/internal/text"
)

// The ways to a host. They are stable.
const (
	ByTeleport = "teleport"  // through `hwagent proxy` and tsh
	ByOwnTsh   = "own-tsh"   // through the person's own tsh command
	ByOwnRoute = "own-route" // by their ProxyJump or ProxyCommand
	Direct     = "direct"    // straight to its address
)

// A Host says what ssh would do for one name. Its text is safe to show.
type Host struct {
	HostName  string           `json:"host_name"`
	Login     string           `json:"login"` // the account on the host
	Way       string           `json:"way"`
	Route     string           `json:"route,omitempty"`      // the person's own
	DecidedBy *sshconfig.Place `json:"decided_by,omitempty"` // nil if no line does
	Why       string           `json:"why"`                  // in words that may change
	UsesAgent bool             `json:"uses_agent"`

	Node        string       `json:"node,omitempty"`
	Cluster     string       `json:"cluster,omitempty"`
	User        string       `json:"user,omitempty"` // in Teleport
	Certificate *Certificate `json:"certificate,omitempty"`
}

// A Certificate is the first that the agent would offer.
type Certificate struct {
	Path    string    `json:"path"`
	Expires time.Time `json:"expires"`
	Logins  []string  `json:"logins"`
	Admits  bool      `json:"admits"` // the Host's Login
}

// host explains one host, and returns the logins that matter for it. It is nil if ssh refuses.
func (e *exam) host(destination string, logins []certs.Login) (*Host, []certs.Login) {
	folder, _ := sshsetup.DefaultFolder()
	if !e.sshCanRead(folder) {
		return nil, nil
	}
	state, _ := folder.State()
	state.Clusters = teleport.MergeLogins(logins, state.Clusters)
	names := state.Names()
	seen, err := e.look(folder, state, folder.CallTo(destination))
	if err != nil {
		e.add(Broken, "host-refused", "ssh refuses this name: "+err.Error(), "give it as you would to ssh: [LOGIN@]HOST")
		return nil, nil
	}
	agent := route.AgentOf(seen.Resolved.Value("identityagent"), os.Environ())
	h := &Host{HostName: text.Clean(seen.Resolved.HostName), Login: text.Clean(seen.Resolved.User)}
	h.UsesAgent = agent != "" && e.reaches(agent)
	h.takeRoute(seen.Resolved.Route)
	isInstalled := folder.Installed() && sshsetup.CheckInEffect(seen.Config, nil) == nil
	cluster := e.followWay(h, seen, folder, isInstalled)
	if isInstalled && (h.Way == ByTeleport || h.Way == ByOwnTsh) {
		h.UsesAgent = e.reaches(cmp.Or(state.Socket, e.SSHSocket))
	}
	if leaf, isUnder := teleport.ClusterOf(h.HostName, names.Waiting); isUnder && !seen.InCluster {
		e.waitingLeaves([]teleport.Cluster{leaf})
	}
	e.nearestNodes(h, seen, nodes.All(folder, state))
	if h.DecidedBy != nil {
		h.DecidedBy.File, h.DecidedBy.Text = text.Lines(h.DecidedBy.File), text.Lines(strings.TrimSpace(h.DecidedBy.Text))
	}
	if h.Way == ByTeleport || h.Way == ByOwnTsh {
		e.algorithms(seen.Resolved, cluster, loginsFor(cluster, logins), Broken)
	}
	logins = loginsFor(cluster, logins)
	h.Cluster, h.User = text.Clean(cluster.Name), text.Clean(cluster.User)
	e.certificate(h, cluster, logins, seen.Caller.Call.Host)
	return h, logins
}

// nearestNodes is for a name that neither a cluster's list nor a name server knows.
func (e *exam) nearestNodes(h *Host, seen *route.Host, lists []nodes.List) {
	isUnlisted := h.Way == ByTeleport && seen.InCluster && seen.Node.HasList
	if seen.Node.IsListed() || (!isUnlisted && h.Way != Direct) {
		return
	}
	near := nodes.Nearest(lists, seen.Resolved.HostName)
	if !isUnlisted && (len(near) == 0 || route.Resolves(e.ctx, seen.Resolved.HostName)) {
		return
	}
	fix := "to refresh the lists and see them: hwagent hosts"
	if len(near) > 0 {
		fix = "did you mean " + strings.Join(near, " or ") + "?"
	}
	e.add(Warning, "no-such-node", h.HostName+" is in no list of nodes", fix)
}

func (h *Host) takeRoute(r sshconfig.Route) {
	switch {
	case r.Jump != "":
		h.Way, h.Route = ByOwnRoute, text.Clean("ProxyJump "+r.Jump)
	case !r.IsDirect():
		h.Way, h.Route = ByOwnRoute, text.Clean("ProxyCommand "+r.Command)
	default:
		h.Way = Direct
	}
}

// loginsFor returns the logins whose certificates the agent offers to a cluster's hosts, the first first.
// Any other host is offered the current one.
func loginsFor(cluster teleport.Cluster, logins []certs.Login) []certs.Login {
	logins = slices.DeleteFunc(slices.Clone(logins), func(l certs.Login) bool {
		return l.Superseded || (cluster.Proxy != "" && l.Proxy != cluster.ProxyHost())
	})
	if cluster.Name == "" {
		return logins[:min(1, len(logins))]
	}
	for _, c := range certs.Clusters(logins) {
		if c.Name == cluster.Name {
			return c.Logins
		}
	}
	return nil
}

func (e *exam) certificate(h *Host, cluster teleport.Cluster, logins []certs.Login, typed string) {
	throughTsh := h.Way == ByTeleport || h.Way == ByOwnTsh
	if throughTsh && !h.UsesAgent {
		e.add(Broken, "host-without-agent", "ssh runs tsh for this host, but does not ask hwagent for the key",
			"hwagent ssh-config --install")
	}
	if !h.UsesAgent || len(logins) == 0 {
		return
	}
	l := logins[max(0, slices.IndexFunc(logins, func(l certs.Login) bool { return !l.Expired() }))]
	h.Cluster, h.User = text.Clean(cmp.Or(cluster.Name, l.Cluster)), text.Clean(l.User)
	h.Certificate = &Certificate{Path: text.Lines(l.Path), Expires: l.Expires(), Logins: []string{}}
	for _, name := range l.Certificate.ValidPrincipals {
		if !strings.HasPrefix(name, "-teleport-") {
			h.Certificate.Logins = append(h.Certificate.Logins, text.Clean(name))
		}
	}
	h.Certificate.Admits = slices.Contains(h.Certificate.Logins, h.Login)
	if throughTsh && !h.Certificate.Admits {
		fix := "ask an administrator for a role with that login"
		if len(h.Certificate.Logins) > 0 {
			fix = "ssh " + text.ShellWord(h.Certificate.Logins[0]+"@"+text.Clean(typed)) + "; or " + fix
		}
		e.add(Broken, "login-not-admitted", fmt.Sprintf("your certificate does not admit the login %s", h.Login), fix)
	}
}
