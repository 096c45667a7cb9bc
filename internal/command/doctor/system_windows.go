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

// checkPlatform warns of SSH clients that cannot use the agent's named pipe.
func (e *examiner) checkPlatform() {
	if e.agent != nil && !e.onOpenSSHPipe() {
		fix := e.restartCommandWith("--ssh-socket=" + socket.OpenSSHPipe)
		if owner, alive := socket.AgentOwner(socket.OpenSSHPipe); alive {
			name := text.Clean(cmp.Or(owner.Name(), "probably the service ssh-agent"))
			fix = "stop the agent that owns that pipe (" + name + "), then: " + fix
		}
		e.add(Warning, "tsh-pipe",
			"`tsh ssh -A` cannot forward hwagent, since tsh looks for an SSH agent only on "+socket.OpenSSHPipe, fix)
	}
	windowsSSH := filepath.ToSlash(filepath.Join(os.Getenv("SystemRoot"), `System32\OpenSSH\ssh.exe`))
	if ssh, _ := exec.LookPath("ssh"); lacksNamedPipes(ssh) {
		e.add(Warning, "ssh-without-pipes", "this shell's ssh, "+text.Clean(ssh)+", cannot reach a named pipe",
			"use the ssh that comes with Windows instead: "+windowsSSH)
	}
	if ssh, fromVariable := e.sshUsedByGit(); lacksNamedPipes(ssh) {
		fix := "git config --global core.sshCommand " + windowsSSH
		if fromVariable {
			fix = "unset GIT_SSH_COMMAND, then: " + fix
		}
		e.add(Warning, "git-ssh-without-pipes", "git uses "+text.Clean(ssh)+", which cannot reach a named pipe", fix)
	}
}

func (e *examiner) onOpenSSHPipe() bool {
	owner, alive := socket.AgentOwner(socket.OpenSSHPipe)
	return alive && e.agent != nil && owner.PID == e.agent.PID
}

// isAgentSocket reports whether ssh reaches hwagent with this value of SSH_AUTH_SOCK.
func (e *examiner) isAgentSocket(authSock string) bool {
	pipe := filepath.Clean(cmp.Or(authSock, socket.OpenSSHPipe))
	return strings.EqualFold(pipe, e.SSHSocket) || (socket.Serves(socket.OpenSSHPipe, pipe) && e.onOpenSSHPipe())
}

// sshUsedByGit returns the ssh that git would run, following git's order of precedence. fromVariable is true
// if GIT_SSH_COMMAND chose it, which overrides git's configuration.
func (e *examiner) sshUsedByGit() (ssh string, fromVariable bool) {
	git := func(args ...string) string {
		out, _ := exec.CommandContext(e.ctx, "git", args...).Output()
		return strings.TrimSpace(string(out))
	}
	execPath := git("--exec-path") // In Git for Windows, this is mingw64\libexec\git-core.
	if execPath == "" {
		return "", false
	}
	variable := os.Getenv("GIT_SSH_COMMAND")
	ssh = cmp.Or(firstWord(cmp.Or(variable, git("config", "core.sshCommand"))), os.Getenv("GIT_SSH"), "ssh")
	if strings.TrimSuffix(ssh, ".exe") == "ssh" { // git puts its own programs first in PATH.
		ssh = filepath.Join(execPath, `..\..\..\usr\bin\ssh.exe`)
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

// lacksNamedPipes reports whether ssh is a build for Cygwin or for MSYS2, which Git for Windows includes. It
// recognizes them by the DLL next to the program. Their agent sockets are TCP ports, which hwagent does not
// open.
func lacksNamedPipes(ssh string) bool {
	for _, library := range []string{"msys-2.0.dll", "cygwin1.dll"} {
		if _, err := os.Stat(filepath.Join(filepath.Dir(ssh), library)); ssh != "" && err == nil {
			return true
		}
	}
	return false
}
