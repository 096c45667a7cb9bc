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

// These are the values of Host.Way, which says how ssh reaches a host. They are stable.
const (
	ByTeleport = "teleport"  // ssh runs `hwagent proxy`, which runs tsh.
	ByOwnTsh   = "own-tsh"   // The user's own ProxyCommand runs tsh.
	ByOwnRoute = "own-route" // ssh uses the user's own ProxyJump or ProxyCommand.
	Direct     = "direct"    // ssh connects directly to the host's address.
)

// A Host says what ssh would do for one name. Its text is safe to show.
type Host struct {
	HostName  string           `json:"host_name"`
	Login     string           `json:"login"` // This is the account on the host.
	Way       string           `json:"way"`
	Route     string           `json:"route,omitempty"`      // This is the user's own ProxyJump or ProxyCommand.
	DecidedBy *sshconfig.Place `json:"decided_by,omitempty"` // It is nil if no line decides the route.
	Why       string           `json:"why"`                  // Its wording may change.
	UsesAgent bool             `json:"uses_agent"`

	Node        string       `json:"node,omitempty"`
	Cluster     string       `json:"cluster,omitempty"`
	User        string       `json:"user,omitempty"` // This is the Teleport user.
	Certificate *Certificate `json:"certificate,omitempty"`
}

// usesTsh reports whether the connection goes through Teleport, by hwagent's ProxyCommand or by the user's own.
func (h *Host) usesTsh() bool { return h.Way == ByTeleport || h.Way == ByOwnTsh }

// A Certificate describes the first certificate that the agent would offer to the host.
type Certificate struct {
	Path    string    `json:"path"`
	Expires time.Time `json:"expires"`
	Logins  []string  `json:"logins"`
	Admits  bool      `json:"admits"` // It is true if Logins includes the Host's Login.
}

// checkHost works out how ssh would reach one host, and returns the logins that matter for it. The Host is nil
// if ssh rejects its configuration or the name.
func (e *examiner) checkHost(destination string, logins []certs.Login) (*Host, []certs.Login) {
	folder, _ := sshsetup.DefaultFolder()
	if !e.checkSSHConfigReadable(folder) {
		return nil, nil
	}
	state, _ := folder.State()
	state.Clusters = teleport.MergeLogins(logins, state.Clusters)
	names := state.Names()
	routeHost, err := e.resolveHost(folder, state, folder.CallTo(destination))
	if err != nil {
		e.add(Broken, "host-refused", "ssh refuses this name: "+err.Error(),
			"give it as you would to ssh: [LOGIN@]HOST")
		return nil, nil
	}
	agent := route.AgentOf(routeHost.Resolved.Value("identityagent"), os.Environ())
	h := &Host{HostName: text.Clean(routeHost.Resolved.HostName), Login: text.Clean(routeHost.Resolved.User)}
	h.UsesAgent = agent != "" && e.isAgentSocket(agent)
	h.setOwnRoute(routeHost.Resolved.Route)
	isInstalled := folder.Installed() && sshsetup.CheckInEffect(routeHost.Config, nil) == nil
	cluster := e.explainRoute(h, routeHost, folder, isInstalled)
	if isInstalled && h.usesTsh() {
		h.UsesAgent = e.isAgentSocket(cmp.Or(state.Socket, e.SSHSocket))
	}
	if leaf, isUnder := teleport.ClusterOf(h.HostName, names.Waiting); isUnder && !routeHost.InCluster {
		e.addUnacceptedLeaves([]teleport.Cluster{leaf})
	}
	e.checkUnknownName(h, routeHost, nodes.All(folder, state))
	if h.DecidedBy != nil {
		h.DecidedBy.File = text.Lines(h.DecidedBy.File)
		h.DecidedBy.Text = text.Lines(strings.TrimSpace(h.DecidedBy.Text))
	}
	if h.usesTsh() {
		e.checkAlgorithms(routeHost.Resolved, cluster, loginsFor(cluster, logins), Broken)
	}
	logins = loginsFor(cluster, logins)
	h.Cluster, h.User = text.Clean(cluster.Name), text.Clean(cluster.User)
	e.checkCertificate(h, cluster, logins, routeHost.Caller.Call.Host)
	return h, logins
}

// checkUnknownName warns of a name that is in no node list, and suggests similar ones. For a host that ssh
// would reach directly, it only does so if a node has a similar name and DNS does not know the host.
func (e *examiner) checkUnknownName(h *Host, routeHost *route.Host, lists []nodes.List) {
	isUnlisted := h.Way == ByTeleport && routeHost.InCluster && routeHost.Node.HasList
	if routeHost.Node.IsListed() || (!isUnlisted && h.Way != Direct) {
		return
	}
	similar := nodes.Nearest(lists, routeHost.Resolved.HostName)
	if !isUnlisted && (len(similar) == 0 || route.Resolves(e.ctx, routeHost.Resolved.HostName)) {
		return
	}
	fix := "to refresh the lists and see them: hwagent hosts"
	if len(similar) > 0 {
		fix = "did you mean " + strings.Join(similar, " or ") + "?"
	}
	e.add(Warning, "no-such-node", h.HostName+" is not a known node of any cluster", fix)
}

// setOwnRoute sets Way and Route from the user's own ProxyJump or ProxyCommand, if there is one.
func (h *Host) setOwnRoute(r sshconfig.Route) {
	switch {
	case r.Jump != "":
		h.Way, h.Route = ByOwnRoute, text.Clean("ProxyJump "+r.Jump)
	case !r.IsDirect():
		h.Way, h.Route = ByOwnRoute, text.Clean("ProxyCommand "+r.Command)
	default:
		h.Way = Direct
	}
}

// loginsFor returns the logins whose certificates the agent offers to a cluster's hosts, in the order in which
// it offers them. A host outside any cluster is offered only the current login.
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

// checkCertificate sets h.Certificate, and checks that ssh will use it and that it allows h.Login.
func (e *examiner) checkCertificate(h *Host, cluster teleport.Cluster, logins []certs.Login, typed string) {
	if h.usesTsh() && !h.UsesAgent {
		e.add(Broken, "host-without-agent", "ssh runs tsh for this host, but does not get its key from hwagent",
			"hwagent ssh-config --install")
	}
	if !h.UsesAgent || len(logins) == 0 {
		return
	}
	firstValid := slices.IndexFunc(logins, func(l certs.Login) bool { return !l.Expired() })
	l := logins[max(0, firstValid)]
	h.Cluster, h.User = text.Clean(cmp.Or(cluster.Name, l.Cluster)), text.Clean(l.User)
	h.Certificate = &Certificate{Path: text.Lines(l.Path), Expires: l.Expires(), Logins: []string{}}
	for _, name := range l.Certificate.ValidPrincipals {
		if !strings.HasPrefix(name, "-teleport-") {
			h.Certificate.Logins = append(h.Certificate.Logins, text.Clean(name))
		}
	}
	h.Certificate.Admits = slices.Contains(h.Certificate.Logins, h.Login)
	if h.usesTsh() && !h.Certificate.Admits {
		fix := "ask an administrator for a role with that login"
		if len(h.Certificate.Logins) > 0 {
			fix = "ssh " + text.ShellWord(h.Certificate.Logins[0]+"@"+text.Clean(typed)) + "; or " + fix
		}
		e.add(Broken, "login-not-admitted", fmt.Sprintf("your certificate does not allow the login %s", h.Login), fix)
	}
}
