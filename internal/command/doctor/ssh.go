package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh/agent"

	"hwagent/certs"
	"hwagent/internal/knownhosts"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
	"hwagent/internal/sshconfig"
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
	folder, err := sshconfig.DefaultFolder()
	if err != nil {
		e.shell()
		return
	}
	if !e.sshCanRead(folder) {
		return
	}
	// The blocks name the agent themselves. SSH_AUTH_SOCK is then only for other uses.
	head, ours := folder.Head()
	if !folder.Installed() || !e.reaches(cmp.Or(head.Socket, e.SSHSocket)) {
		e.shell()
		return
	}
	plan := folder.Plan(e.ctx, head)
	if errors.Is(folder.InForce(e.ctx, plan), sshconfig.ErrNotInForce) {
		e.add(Broken, "include-not-in-force", sshconfig.ErrNotInForce.Error(),
			"hwagent ssh-config --install, or put this at the top of "+folder.Config()+": "+sshconfig.Include)
		return
	}
	if tsh := cmp.Or(head.Tsh, "tsh"); sshconfig.FindProgram(tsh) == "" {
		e.add(Broken, "no-tsh", "ssh cannot run "+text.Clean(tsh),
			"install tsh, and run: hwagent ssh-config --install --tsh PATH")
	}
	if ours {
		e.hostCAs(sshconfig.Clusters(logins, head.Clusters))
		e.clustersLeftAlone(head.Clusters, plan)
	}
}

func (e *exam) sshCanRead(folder sshconfig.Folder) bool {
	err := folder.Readable(e.ctx)
	if err == nil {
		return true
	}
	e.add(Broken, "ssh-config-unreadable", "ssh refuses its configuration: "+err.Error(),
		"mend that line; a file must be yours, and closed to writing by others: chmod go-w FILE")
	return false
}

// clustersLeftAlone names those of which ssh can reach no node at all.
func (e *exam) clustersLeftAlone(clusters []sshconfig.Cluster, plan sshconfig.Plan) {
	for _, c := range clusters {
		i := slices.IndexFunc(plan.LeftAlone, func(x sshconfig.Exception) bool { return x.Hosts == "*."+c.Name })
		if i < 0 || plan.Serves(c.Name) || plan.LeftAlone[i].Why == sshconfig.VNetHasIt {
			continue
		}
		hosts := text.Clean(plan.LeftAlone[i].Hosts)
		e.add(Warning, "cluster-left-alone", "no name under "+hosts+" goes through Teleport: "+plan.LeftAlone[i].Why,
			"take the nodes out of your own Host line, as in: Host "+hosts+" !node*")
	}
}

// hostCAs checks that ssh can verify the nodes of each cluster with a login.
func (e *exam) hostCAs(clusters []sshconfig.Cluster) {
	for _, c := range clusters {
		if !c.LoggedIn {
			continue
		}
		path := filepath.Join(c.Home, "known_hosts")
		if !hasCAFor(path, "*."+c.Name) {
			e.once(Broken, "no-host-ca",
				text.Lines(path)+" lacks the CA of "+text.Clean(c.Name)+", so ssh cannot verify its nodes",
				relogin(certs.Login{Proxy: c.Proxy, User: c.User}))
		}
	}
}

// hasCAFor reports whether a known_hosts file trusts a CA for exactly that pattern.
func hasCAFor(path, pattern string) bool {
	known, _ := os.ReadFile(path)
	for line := range strings.Lines(string(known)) {
		entry, ok := knownhosts.Parse(line)
		if ok && entry.Marker == "cert-authority" && slices.Contains(entry.Hosts, pattern) {
			return true
		}
	}
	return false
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
