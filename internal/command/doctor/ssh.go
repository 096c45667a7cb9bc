package doctor

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh/agent"

	"hwagent/certs"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
	"hwagent/internal/route"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/tshcall"
	"hwagent/internal/text"
)

// defaultMaxAuthTries is the default of sshd's MaxAuthTries.
const defaultMaxAuthTries = 6

// checkSSH checks that ssh finds the agent and the nodes, and that the user's own keys do not use up all of
// sshd's authentication attempts.
func (e *examiner) checkSSH(logins []certs.Login) {
	if n := e.countOwnKeys(); n >= defaultMaxAuthTries-1 {
		e.add(Warning, "too-many-keys",
			fmt.Sprintf("the agent lists %d keys of your own, and sshd tries only %d by default", n, defaultMaxAuthTries),
			"for each host outside Teleport, name its key in your SSH configuration, "+
				"with IdentityFile and `IdentitiesOnly yes`")
	}
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		e.checkAuthSock()
		return
	}
	e.checkGeneratedFiles(folder)
	if !e.checkSSHConfigReadable(folder) {
		return
	}
	// The generated configuration sets IdentityAgent, so SSH_AUTH_SOCK only matters if that is not in use.
	state, hasState := folder.State()
	if !folder.Installed() || !e.isAgentSocket(cmp.Or(state.Socket, e.SSHSocket)) {
		e.checkAuthSock()
		return
	}
	state.Clusters = teleport.MergeLogins(logins, state.Clusters)
	names := state.Names()
	if sshsetup.CheckInEffect(folder.Read(""), names.Served) != nil {
		e.add(Broken, "include-not-in-force", sshsetup.ErrNotInEffect.Error(),
			"hwagent ssh-config --install, or put this at the top of "+folder.Config()+": "+sshsetup.Include)
		return
	}
	if tsh := cmp.Or(state.Tsh, "tsh"); programs.Find(tsh) == "" {
		e.add(Broken, "no-tsh", "ssh cannot run "+text.Clean(tsh),
			"install tsh, and run: hwagent ssh-config --install --tsh PATH")
	}
	if hasState {
		e.checkHostCAs(names.Served)
	}
	if hasState && e.Destination == "" {
		e.addUnacceptedLeaves(names.Waiting)
		e.checkClusterSettings(folder, state, logins)
		for _, conflict := range route.Conflicts(e.ctx, folder, state) {
			e.addConflict(conflict)
		}
	}
}

// checkGeneratedFiles reports the generated files that are not as hwagent wrote them. A running agent repairs
// those at once, so this only finds files that it cannot write.
func (e *examiner) checkGeneratedFiles(folder sshsetup.Folder) {
	state, _ := folder.State()
	if !folder.Installed() || state.IsOutdated {
		return
	}
	if damaged := folder.DamagedFiles(); len(damaged) > 0 {
		paths := text.ShellWord(folder.Generated()) + " " + text.ShellWord(folder.StateDir())
		e.add(Broken, "ssh-files-damaged",
			text.Lines("these files are missing, unreadable or damaged: "+strings.Join(damaged, ", ")),
			text.Lines(`hwagent ssh-config --install; if root owns them, first run: sudo chown -R "$USER" `+paths))
	}
}

func (e *examiner) checkSSHConfigReadable(folder sshsetup.Folder) bool {
	err := folder.CheckReadable(e.ctx)
	if err == nil {
		return true
	}
	e.add(Broken, "ssh-config-unreadable", "ssh refuses its configuration: "+err.Error(),
		"repair that line; you must own each file, and others must not be able to write to it: chmod go-w FILE")
	return false
}

// checkClusterSettings checks the settings in the user's SSH configuration that apply to all nodes of a
// cluster.
func (e *examiner) checkClusterSettings(folder sshsetup.Folder, state sshsetup.State, logins []certs.Login) {
	for _, c := range state.Names().Served {
		routeHost, err := e.resolveHost(folder, state, folder.CallTo(sshconfig.AnyNodeOf(c.Name)).WithoutLookUps())
		if err != nil {
			continue
		}
		facts := routeHost.Facts(e.ctx)
		isPrintedBlock := tshcall.Parse(routeHost.Resolved.Route.Words()).Cluster != ""
		switch {
		case facts.HasVNet:
		case !facts.HasOwnRoute || isPrintedBlock:
			e.checkAlgorithms(routeHost.Resolved, c, loginsFor(c, logins), Warning)
		case !hasException(routeHost):
			e.add(Warning, "cluster-left-alone",
				"no host matching *."+c.Name+" goes through Teleport: "+
					"your own ProxyJump or ProxyCommand applies to all of them",
				"exclude the nodes from your own Host line, as in: Host *."+c.Name+" !node*")
		}
	}
}

// hasException reports whether the line that routes a whole cluster leaves some names out.
func hasException(routeHost *route.Host) bool {
	routes := routeHost.Config.Settings([]string{routeHost.Resolved.HostName}, "proxycommand", "proxyjump")
	return slices.ContainsFunc(routes, sshconfig.Setting.HasException)
}

func (e *examiner) addUnacceptedLeaves(leaves []teleport.Cluster) {
	for _, leaf := range leaves {
		e.add(Warning, "leaf-not-accepted", leaf.WhyWaiting(), leaf.HowToAccept())
	}
}

// checkHostCAs checks that ssh can verify the nodes of each cluster with a login.
func (e *examiner) checkHostCAs(clusters []teleport.Cluster) {
	for _, c := range clusters {
		if !c.LoggedIn {
			continue
		}
		path := filepath.Join(c.Home, "known_hosts")
		if len(c.HostCAs()) == 0 {
			e.addOnce(Broken, "no-host-ca",
				text.Lines(path)+" lacks the CA of "+text.Clean(c.Name)+", so ssh cannot verify its nodes",
				reloginCommand(certs.Login{Proxy: c.Proxy, User: c.User}))
		}
	}
}

// countOwnKeys returns how many keys the agent lists that are not on a YubiKey.
func (e *examiner) countOwnKeys() int {
	ctx, cancel := context.WithTimeout(e.ctx, 5*time.Second)
	defer cancel()
	conn, err := socket.DialAgent(ctx, e.SSHSocket)
	if err != nil {
		return 0
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	keys, _ := agent.NewClient(conn).List()
	return len(slices.DeleteFunc(keys, func(k *agent.Key) bool { return strings.HasPrefix(k.Comment, "YubiKey ") }))
}

// checkAuthSock checks that this shell's SSH_AUTH_SOCK points at the agent.
func (e *examiner) checkAuthSock() {
	if set := os.Getenv("SSH_AUTH_SOCK"); !e.isAgentSocket(set) {
		problem, flag := "SSH_AUTH_SOCK is not set, so ssh does not find hwagent", ""
		if set != "" {
			problem = "SSH_AUTH_SOCK points at " + text.Clean(set) + ", not at hwagent"
		}
		if defaultSocket, _ := socket.DefaultAgentPath(); defaultSocket != e.SSHSocket {
			flag = " --ssh-socket " + text.ShellWord(e.SSHSocket)
		}
		posix := `eval "$(hwagent env` + flag + `)"`
		setVariable := system.Pick(posix, posix, "hwagent env"+flag+" | Invoke-Expression")
		e.add(Broken, "auth-sock-elsewhere", problem,
			"for Teleport nodes: hwagent ssh-config --install"+flag+"; for all hosts: "+setVariable)
	}
}
