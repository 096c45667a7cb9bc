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

// sshdTries is the default of sshd's MaxAuthTries.
const sshdTries = 6

// ssh checks that ssh finds the agent, and that its own keys leave it a try.
func (e *exam) ssh(logins []certs.Login) {
	if n := e.countOwnKeys(); n >= sshdTries-1 {
		e.add(Warning, "too-many-keys",
			fmt.Sprintf("the agent lists %d keys of your own, and sshd tries only %d by default", n, sshdTries),
			"for each host outside Teleport, name its key in your SSH configuration, with IdentityFile and `IdentitiesOnly yes`")
	}
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		e.shell()
		return
	}
	e.damagedFiles(folder)
	if !e.sshCanRead(folder) {
		return
	}
	// Our lines name the agent themselves. SSH_AUTH_SOCK is then only for other uses.
	state, ours := folder.State()
	if !folder.Installed() || !e.reaches(cmp.Or(state.Socket, e.SSHSocket)) {
		e.shell()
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
	if ours {
		e.hostCAs(names.Served)
	}
	if ours && e.Destination == "" {
		e.waitingLeaves(names.Waiting)
		e.clusters(folder, state, logins)
		for _, conflict := range route.Conflicts(e.ctx, folder, state) {
			e.conflict(conflict)
		}
	}
}

// damagedFiles names the generated files that are not as hwagent wrote them. A running agent
// repairs those at once, so this only finds files that it cannot write.
func (e *exam) damagedFiles(folder sshsetup.Folder) {
	state, _ := folder.State()
	if !folder.Installed() || state.IsOutdated {
		return
	}
	if damaged := folder.DamagedFiles(); len(damaged) > 0 {
		ours := text.ShellWord(folder.Generated()) + " " + text.ShellWord(folder.StateDir())
		e.add(Broken, "ssh-files-damaged", text.Lines("these files are missing, unreadable or damaged: "+strings.Join(damaged, ", ")),
			text.Lines(`hwagent ssh-config --install; if root owns them, first run: sudo chown -R "$USER" `+ours))
	}
}

func (e *exam) sshCanRead(folder sshsetup.Folder) bool {
	err := folder.CheckReadable(e.ctx)
	if err == nil {
		return true
	}
	e.add(Broken, "ssh-config-unreadable", "ssh refuses its configuration: "+err.Error(),
		"repair that line; a file must be yours, and closed to writing by others: chmod go-w FILE")
	return false
}

// clusters checks what the person's files say for all the nodes of each.
func (e *exam) clusters(folder sshsetup.Folder, state sshsetup.State, logins []certs.Login) {
	for _, c := range state.Names().Served {
		seen, err := e.look(folder, state, folder.CallTo(sshconfig.AnyNodeOf(c.Name)).WithoutLookUps())
		if err != nil {
			continue
		}
		facts := seen.Facts(e.ctx)
		isPrintedBlock := tshcall.Parse(seen.Resolved.Route.Words()).Cluster != ""
		switch {
		case facts.HasVNet:
		case !facts.HasOwnRoute || isPrintedBlock:
			e.algorithms(seen.Resolved, c, loginsFor(c, logins), Warning)
		case !hasException(seen):
			e.add(Warning, "cluster-left-alone", "no name under *."+c.Name+" goes through Teleport: it has a route of its own",
				"take the nodes out of your own Host line, as in: Host *."+c.Name+" !node*")
		}
	}
}

// hasException reports whether the line that routes a whole cluster leaves some names out.
func hasException(seen *route.Host) bool {
	routes := seen.Config.Settings([]string{seen.Resolved.HostName}, "proxycommand", "proxyjump")
	return slices.ContainsFunc(routes, sshconfig.Setting.HasException)
}

func (e *exam) waitingLeaves(leaves []teleport.Cluster) {
	for _, leaf := range leaves {
		e.add(Warning, "leaf-not-accepted", leaf.WhyWaiting(), leaf.HowToAccept())
	}
}

// hostCAs checks that ssh can verify the nodes of each cluster with a login.
func (e *exam) hostCAs(clusters []teleport.Cluster) {
	for _, c := range clusters {
		if !c.LoggedIn {
			continue
		}
		path := filepath.Join(c.Home, "known_hosts")
		if len(c.HostCAs()) == 0 {
			e.once(Broken, "no-host-ca",
				text.Lines(path)+" lacks the CA of "+text.Clean(c.Name)+", so ssh cannot verify its nodes",
				relogin(certs.Login{Proxy: c.Proxy, User: c.User}))
		}
	}
}

func (e *exam) countOwnKeys() int {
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

func (e *exam) shell() {
	if set := os.Getenv("SSH_AUTH_SOCK"); !e.reaches(set) {
		problem, flag := "SSH_AUTH_SOCK is not set, so ssh does not find hwagent", ""
		if set != "" {
			problem = "SSH_AUTH_SOCK points at " + text.Clean(set) + ", not at hwagent"
		}
		if standard, _ := socket.DefaultAgentPath(); standard != e.SSHSocket {
			flag = " --ssh-socket " + text.ShellWord(e.SSHSocket)
		}
		posix := `eval "$(hwagent env` + flag + `)"`
		setVariable := system.Pick(posix, posix, "hwagent env"+flag+" | Invoke-Expression")
		e.add(Broken, "auth-sock-elsewhere", problem,
			"for Teleport's nodes: hwagent ssh-config --install"+flag+"; for every use: "+setVariable)
	}
}
