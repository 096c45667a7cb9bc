package doctor

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"hwagent/certs"
	"hwagent/internal/command/proxy"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

// The ways to a host. They are stable.
const (
	ByTeleport      = "teleport"       // through `hwagent proxy` and tsh
	ByOwnTsh        = "own-tsh"        // through the person's own tsh command
	ByOwnRoute      = "own-route"      // by their ProxyJump or ProxyCommand
	Direct          = "direct"         // straight to its address
	DirectIfAnswers = "direct-if-open" // the same, but through Teleport if nothing answers
)

// A Host says what ssh would do for one name. Its text is safe to show.
type Host struct {
	HostName  string           `json:"host_name"`
	Login     string           `json:"login"` // the account on the host
	Way       string           `json:"way"`
	Route     string           `json:"route,omitempty"`      // the person's own
	DecidedBy *sshconfig.Place `json:"decided_by,omitempty"` // nil if no line does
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
	folder, _ := sshconfig.DefaultFolder()
	if !e.sshCanRead(folder) {
		return nil, nil
	}
	call := sshconfig.CallTo(destination)
	real, err := folder.Explain(e.ctx, call)
	if err != nil {
		e.add(Broken, "host-refused", "ssh refuses this name: "+err.Error(), "give it as you would to ssh: [LOGIN@]HOST")
		return nil, nil
	}
	h := &Host{
		HostName: text.Clean(real.HostName), Login: text.Clean(real.User),
		DecidedBy: cmp.Or(real.RouteLine, real.HostNameLine),
		UsesAgent: e.reaches(agentOf(real.Answer)),
	}
	var cluster sshconfig.Cluster
	if real.Route.RunsTsh() {
		cluster = e.followTsh(h, folder, call, real.Answer)
	} else {
		h.takeRoute(real.Route)
		e.missingBlock(h, folder, logins)
	}
	if h.DecidedBy != nil {
		h.DecidedBy.File, h.DecidedBy.Text = text.Lines(h.DecidedBy.File), text.Lines(strings.TrimSpace(h.DecidedBy.Text))
	}
	logins = loginsFor(cluster, logins)
	h.Cluster, h.User = text.Clean(cluster.Name), text.Clean(cluster.User)
	e.certificate(h, cluster, logins, call.Host)
	return h, logins
}

func agentOf(a sshconfig.Answer) string {
	if a.IdentityAgent == "" || a.IdentityAgent == "SSH_AUTH_SOCK" {
		return os.Getenv("SSH_AUTH_SOCK")
	}
	return os.ExpandEnv(a.IdentityAgent)
}

func (h *Host) takeRoute(r sshconfig.Route) {
	h.Way = ByOwnRoute
	switch {
	case r.Jump != "":
		h.Route = text.Clean("ProxyJump " + r.Jump)
	case r.Command != "" && r.Command != "none":
		h.Route = text.Clean("ProxyCommand " + r.Command)
	default:
		h.Way = Direct
	}
}

// followTsh reads a ProxyCommand that runs tsh, or that runs `hwagent proxy`, which has a say of its own.
func (e *exam) followTsh(h *Host, folder sshconfig.Folder, call sshconfig.Call, a sshconfig.Answer) sshconfig.Cluster {
	words := a.Route.Words()
	cluster := sshconfig.Cluster{
		Name: sshconfig.FlagValue(words, "--cluster"), Proxy: sshconfig.FlagValue(words, "--proxy"),
		User: sshconfig.FlagValue(words, "--user"), Home: sshconfig.FlagValue(words, "--tsh-home"),
	}
	if slices.Contains(words, "ssh") {
		h.Way, h.Route = ByOwnTsh, text.Clean("ProxyCommand "+a.Route.Command)
		return cluster
	}
	request := proxy.Request{Cluster: cluster, Host: a.HostName, Port: cmp.Or(a.Port, "22")}
	forecast := proxy.Foresee(e.ctx, request, folder, call)
	h.DecidedBy = cmp.Or(forecast.KnownAt, h.DecidedBy)
	switch forecast.Way.Kind {
	case proxy.Teleport:
		h.Way = ByTeleport
	case proxy.DirectIfAnswers:
		h.Way = DirectIfAnswers
	case proxy.OwnRoute:
		h.takeRoute(forecast.Way.Route)
		return sshconfig.Cluster{}
	}
	h.Node = text.Clean(forecast.Node)
	return cluster
}

// missingBlock is for a name under a cluster that goes past Teleport, though no line of the person's says so.
func (e *exam) missingBlock(h *Host, folder sshconfig.Folder, logins []certs.Login) {
	head, _ := folder.Head()
	for _, c := range sshconfig.Clusters(logins, head.Clusters) {
		isUnder := strings.HasSuffix(h.HostName, "."+strings.ToLower(c.Name)) && h.HostName != c.ProxyHost()
		if !isUnder || h.Way != Direct || (h.DecidedBy != nil && folder.Installed()) {
			continue
		}
		e.once(Warning, "host-without-block",
			h.HostName+" is under the cluster "+text.Clean(c.Name)+", but no block leads it to Teleport",
			"if it is a node: hwagent ssh-config --install, which also says why a name is left alone")
	}
}

// loginsFor returns the logins whose certificates the agent offers to a cluster's hosts, the first first.
// Any other host is offered the current one.
func loginsFor(cluster sshconfig.Cluster, logins []certs.Login) []certs.Login {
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

func (e *exam) certificate(h *Host, cluster sshconfig.Cluster, logins []certs.Login, typed string) {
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
