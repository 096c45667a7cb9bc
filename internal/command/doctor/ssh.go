package doctor

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh/agent"

	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/system"
	"hwagent/internal/sshconfig"
	"hwagent/internal/text"
)

// sshdTries is the default of sshd's MaxAuthTries.
const sshdTries = 6

// ssh checks that ssh finds the agent, and that its own keys leave it a try.
func (e *exam) ssh() {
	if n := e.countOwnKeys(); n >= sshdTries-1 {
		e.add(Warning, "too-many-keys", fmt.Sprintf("the agent lists %d keys of your own, and sshd tries only %d by default", n, sshdTries),
			"for each host outside Teleport, name its key in your SSH configuration, with IdentityFile and `IdentitiesOnly yes`")
	}
	// The blocks name the agent themselves. SSH_AUTH_SOCK is then only for other uses.
	folder, _ := sshconfig.DefaultFolder()
	if s, installed := folder.Installed(); !installed || !folder.Included() || !e.reaches(cmp.Or(s.Socket, e.SSHSocket)) {
		e.shell()
	} else if sshconfig.FindProgram(cmp.Or(s.Tsh, "tsh")) == "" {
		e.add(Broken, "no-tsh", "ssh cannot run "+text.Clean(cmp.Or(s.Tsh, "tsh")), "install tsh, and run: hwagent ssh-config --install --tsh PATH")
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
		e.add(Broken, "auth-sock-elsewhere", problem,
			"for Teleport's nodes: hwagent ssh-config --install"+flag+"; for every use: "+system.Pick(posix, posix, "hwagent env"+flag+" | Invoke-Expression"))
	}
}
