package doctor

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"hwagent/internal/platform/socket"
	"hwagent/internal/text"
)

// system checks for the clients that cannot be pointed at the agent's pipe.
func (e *exam) system() {
	if e.agent != nil && !e.onOpenSSHPipe() {
		fix := e.install("--ssh-socket=" + socket.OpenSSHPipe)
		if owner, alive := socket.AgentOwner(socket.OpenSSHPipe); alive {
			name := text.Clean(cmp.Or(owner.Name(), "probably the service ssh-agent"))
			fix = "stop the agent that has it (" + name + "), then: " + fix
		}
		e.add(Warning, "tsh-pipe",
			"`tsh ssh -A` cannot forward hwagent, since tsh looks for an SSH agent only on "+socket.OpenSSHPipe, fix)
	}
	own := filepath.ToSlash(filepath.Join(os.Getenv("SystemRoot"), `System32\OpenSSH\ssh.exe`))
	if ssh, _ := exec.LookPath("ssh"); lacksPipes(ssh) {
		e.add(Warning, "ssh-without-pipes", "this shell's ssh, "+text.Clean(ssh)+", cannot reach a named pipe",
			"run Windows' own instead: "+own)
	}
	if ssh, fromVariable := e.gitsSSH(); lacksPipes(ssh) {
		fix := "git config --global core.sshCommand " + own
		if fromVariable {
			fix = "unset GIT_SSH_COMMAND, then: " + fix
		}
		e.add(Warning, "git-ssh-without-pipes", "git uses "+text.Clean(ssh)+", which cannot reach a named pipe", fix)
	}
}

func (e *exam) onOpenSSHPipe() bool {
	owner, alive := socket.AgentOwner(socket.OpenSSHPipe)
	return alive && e.agent != nil && owner.PID == e.agent.PID
}

// reaches reports whether ssh finds the agent with this SSH_AUTH_SOCK.
func (e *exam) reaches(authSock string) bool {
	pipe := filepath.Clean(cmp.Or(authSock, socket.OpenSSHPipe))
	return strings.EqualFold(pipe, e.SSHSocket) || (socket.Serves(socket.OpenSSHPipe, pipe) && e.onOpenSSHPipe())
}

// gitsSSH returns the ssh that git would run, in git's order of choice, and whether
// GIT_SSH_COMMAND chose it, which outranks git's configuration.
func (e *exam) gitsSSH() (ssh string, fromVariable bool) {
	git := func(args ...string) string {
		out, _ := exec.CommandContext(e.ctx, "git", args...).Output()
		return strings.TrimSpace(string(out))
	}
	helpers := git("--exec-path") // mingw64\libexec\git-core, in Git for Windows
	if helpers == "" {
		return "", false
	}
	variable := os.Getenv("GIT_SSH_COMMAND")
	ssh = cmp.Or(firstWord(cmp.Or(variable, git("config", "core.sshCommand"))), os.Getenv("GIT_SSH"), "ssh")
	if strings.TrimSuffix(ssh, ".exe") == "ssh" { // git puts its own programs first on the PATH
		ssh = filepath.Join(helpers, `..\..\..\usr\bin\ssh.exe`)
	}
	ssh, _ = exec.LookPath(ssh)
	return ssh, variable != ""
}

func firstWord(command string) string {
	end := " "
	if strings.HasPrefix(command, `"`) || strings.HasPrefix(command, "'") {
		end, command = command[:1], command[1:]
	}
	word, _, _ := strings.Cut(command, end)
	return word
}

// lacksPipes knows an ssh of MSYS2, which Git for Windows brings, or of Cygwin by the
// library beside it. Their agent sockets are TCP ports, which hwagent does not open.
func lacksPipes(ssh string) bool {
	for _, library := range []string{"msys-2.0.dll", "cygwin1.dll"} {
		if _, err := os.Stat(filepath.Join(filepath.Dir(ssh), library)); ssh != "" && err == nil {
			return true
		}
	}
	return false
}
