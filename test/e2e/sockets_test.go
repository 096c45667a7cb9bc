//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/socket"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

const nobody = 65534

// agentFiles returns the paths of the SSH socket, the gRPC socket, cert.pem and ca.pem, in that order.
func (w *world) agentFiles() []string {
	return []string{w.SSHSocket, filepath.Join(w.AgentDir, "agent.sock"), filepath.Join(w.AgentDir, "cert.pem"), filepath.Join(w.AgentDir, "ca.pem")}
}

func (w *world) permissions(path string) fs.FileMode {
	info, err := os.Stat(path)
	w.Check(err)
	return info.Mode().Perm()
}

// asNobody makes cmd run as the user nobody, and lets that user enter the world's folder.
func (w *world) asNobody(cmd *exec.Cmd) *exec.Cmd {
	w.SkipWithout(os.Geteuid() == 0, "root, to act as another user")
	w.Check(os.Chmod(w.Dir, 0o755))
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	return cmd
}

func TestFilesAndSignals(t *testing.T) {
	for _, signal := range []os.Signal{syscall.SIGINT, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
			w.Check(os.Mkdir(w.AgentDir, 0o755))
			w.serve()
			for _, file := range w.agentFiles() {
				equal(t, file, w.permissions(file), 0o600)
				equal(t, "its folder", w.permissions(filepath.Dir(file)), 0o700)
			}
			entries, _ := os.ReadDir(w.AgentDir)
			equal(t, "files in the agent folder", len(entries), 3)
			w.Lacks(w.read(w.agentFiles()[2]), "PRIVATE")
			equal(t, "ca.pem", w.read(w.agentFiles()[3]), w.read(w.agentFiles()[2]))

			w.Check(w.sign(0)) // leaves the card unlocked for 5 s
			w.Dial(w.agentFiles()[1])
			w.Check(w.agent.Process.Signal(signal))
			equal(t, "exit status", w.agent.Status(), 0)
			equal(t, "unlocked", w.card.Unlocked(), false)
			for _, file := range w.agentFiles() {
				equal(t, file+" exists", exists(file), false)
			}
		})
	}
}

func TestExitClosesThePrompt(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	// Like a graphical pinentry, this script does not notice the end of its input.
	w.serve("--pinentry", w.Script("window", `trap 'sleep 0.2; touch closed; exit' TERM
echo OK; while read -r line && [ "$line" != GETPIN ]; do echo OK; done; touch open; sleep 100 & wait`))
	done := background(func() error { return w.sign(ttl) })
	w.Eventually("the prompt is open", func() bool { return exists(w.Path("open")) })
	w.Check(w.agent.Process.Signal(syscall.SIGTERM))
	equal(t, "exit status", w.agent.Status(), 0)
	equal(t, "closed before the exit", exists(w.Path("closed")), true)
	w.fails(<-done)

	s := w.inTerminal(w.Command("hwagent", "serve"))
	s.await("msg=ready")
	done = background(func() error { return w.sign(ttl) })
	s.await(testbed.PINPrompt)
	w.Check(s.Process.Process.Signal(syscall.SIGTERM))
	equal(t, "exit status", s.Status(), 0)
	w.fails(<-done)
	modes, err := unix.IoctlGetTermios(int(s.keyboard.Fd()), unix.TCGETS)
	w.Check(err)
	equal(t, "echo is back", modes.Lflag&(unix.ECHO|unix.EXTPROC) == unix.ECHO, true)
}

func TestUnsafeSocketPathsAreRefused(t *testing.T) {
	w := newWorld(t)
	w.Write(w.Path("notes"), []byte("precious"))
	w.Has(w.exits(1, "is not a socket", "hwagent", "serve", "--ssh-only", "--ssh-socket", w.Path("notes")), "--ssh-socket")
	w.exits(1, "is not a socket", "hwagent", "serve", "--agent-dir", w.Path("notes"), "--ssh-socket", w.Path("notes"))
	equal(t, "the file", w.read(w.Path("notes")), "precious")
	w.exits(1, "choose a shorter one", "hwagent", "serve", "--ssh-only", "--ssh-socket", w.Path(strings.Repeat("x", 110)))

	w.SkipWithout(os.Geteuid() == 0, "root, to make another user's folder")
	w.Check(os.Chown(w.Path("home"), nobody, nobody))
	w.exits(1, w.Path("home")+" belongs to another user", "hwagent", "serve", "--ssh-only", "--ssh-socket", w.Path("home/s"))
}

func TestSSHIsServedIfTshSocketFails(t *testing.T) {
	for words, breakSocket := range map[string]func(w *world){
		"belongs to another user": func(w *world) {
			w.SkipWithout(os.Geteuid() == 0, "root, to make another user's folder")
			w.Check(errors.Join(os.Mkdir(w.AgentDir, 0o777), os.Chown(w.AgentDir, nobody, nobody)))
		},
		"is a symlink":    func(w *world) { w.Check(os.Symlink(w.Path("home"), w.AgentDir)) },
		"is not a folder": func(w *world) { w.Write(w.AgentDir, nil) },
		"is not a socket": func(w *world) { w.Write(w.agentFiles()[1], nil) },
		"cert.pem":        func(w *world) { w.Write(w.agentFiles()[2]+"/in-the-way", nil) },
		"shared with other users": func(w *world) {
			w.Check(errors.Join(os.Mkdir(w.AgentDir, 0o700), os.Chmod(w.AgentDir, 0o777|fs.ModeSticky)))
		},
	} {
		t.Run(words, func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
			breakSocket(w)
			w.Check(w.serve().signSSH(w.key.SSH()))
			w.Has(w.agent.Output.String(), words, "TELEPORT_KEY_AGENT_DIR")
			w.Has(w.Run("hwagent", "status"), words, "TELEPORT_KEY_AGENT_DIR")
			w.Has(w.exits(1, "[tsh-not-served]", "hwagent", "doctor"), words, "fix: to move the folder, set TELEPORT_KEY_AGENT_DIR")

			w.Check(os.Rename(w.AgentDir, w.Path("trash")))
			w.awaitLog("restored the socket", 1)
			w.Check(w.sign(ttl))
			w.Run("hwagent", "doctor")
		})
	}
}

func TestTshIsServedIfSSHSocketFails(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	w.Write(w.SSHSocket, nil)
	w.Check(w.serve().sign(ttl))
	w.awaitLog("is not a socket", 1)
}

func TestServiceKeepsRunningBesideTeleportConnect(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	w.Check(os.Mkdir(w.AgentDir, 0o700))
	w.OpenSSHAgent(w.agentFiles()[1])
	w.Env = append(w.Env, "XPC_SERVICE_NAME=hwagent") // as launchd sets it
	w.Check(w.serve().signSSH(w.key.SSH()))
	w.Has(w.Run("hwagent", "status"), "hardwareKeyAgent.enabled")
}

func TestLiveAgentIsLeftAloneAndDeadOneReplaced(t *testing.T) {
	w := running(t)
	cert := w.read(w.agentFiles()[2])
	pid := fmt.Sprint("PID ", w.agent.Process.Pid)
	w.Has(w.exits(1, pid, "hwagent", "serve", "--ssh-socket", w.Path("other.sock")), "hardwareKeyAgent.enabled", "--ssh-only")
	w.Has(w.exits(1, pid, "hwagent", "serve", "--agent-dir", w.Path("other")), "--ssh-socket")
	equal(t, "the loser's socket exists", exists(w.Path("other.sock")) || exists(w.Path("other/agent.sock")), false)
	w.Serve("--ssh-only", "--ssh-socket", w.Path("other.sock"))
	equal(t, "certificate", w.read(w.agentFiles()[2]), cert)
	w.Check(w.sign(ttl))

	w.agent.Kill()
	equal(t, "the dead socket exists", exists(w.SSHSocket), true)
	w.serve()
	w.Check(w.sign(ttl))
	w.Check(w.signSSH(w.key.SSH()))
}

func TestAgentsStartedAtOnce(t *testing.T) {
	w := newWorld(t)
	for range 4 { // Every round but the first finds stale sockets.
		var agents []*testbed.Process
		for range 5 {
			agents = append(agents, w.Start(w.Command("hwagent", "serve")))
		}
		var winners []*testbed.Process
		for _, p := range agents {
			w.Eventually("each agent is ready or gone", func() bool { return p.Exited() || strings.Contains(p.Output.String(), "msg=ready") })
			if p.Exited() {
				w.Has(p.Output.String(), "another agent")
			} else {
				winners = append(winners, p)
			}
		}
		equal(t, "agents running", len(winners), 1)
		for _, path := range w.agentFiles()[:2] {
			owner, _ := socket.Owner(path)
			equal(t, "owner of "+path, owner.PID, winners[0].Process.Pid)
		}
		winners[0].Kill()
	}
}

func TestDeletedFilesAreRestored(t *testing.T) {
	w := running(t)
	for i, victim := range []string{w.agentFiles()[2], w.AgentDir, filepath.Dir(w.SSHSocket)} {
		w.Check(os.Rename(victim, w.Path(fmt.Sprint("trash", i))))
		w.awaitLog("restored the socket", i+1)
		w.Check(w.sign(ttl))
		w.Check(w.signSSH(w.key.SSH()))
	}

	// Another agent takes over the path, and keeps it for as long as it runs.
	path := w.agentFiles()[1]
	other, err := net.Listen("unix", w.Path("other.sock"))
	w.Check(err)
	w.Check(os.Rename(w.Path("other.sock"), path))
	w.awaitLog("cannot create the socket", 1)
	owner, _ := socket.Owner(path)
	equal(t, "owner", owner.PID, os.Getpid())
	other.Close()
	w.awaitLog("restored the socket", 4)
	w.Check(w.sign(ttl))
}

func TestExitLeavesASuccessorsFiles(t *testing.T) {
	w := running(t)
	w.Check(w.agent.Process.Signal(syscall.SIGSTOP))
	w.Check(os.RemoveAll(w.AgentDir))
	w.Serve("--ssh-socket", w.Path("other.sock"))
	w.Check(w.agent.Process.Signal(syscall.SIGTERM))
	w.Check(w.agent.Process.Signal(syscall.SIGCONT))
	equal(t, "exit status", w.agent.Status(), 0)
	w.Lacks(w.agent.Output.String(), "restored the socket")
	w.Check(w.sign(ttl))
}

func TestOtherUsersAreRejected(t *testing.T) {
	w := running(t)
	w.Check(w.sign(ttl))
	for i, path := range w.agentFiles()[:2] {
		// Open up the permissions, so that only the check of the peer's credentials is left.
		for _, p := range []string{path, filepath.Dir(path), filepath.Dir(filepath.Dir(path))} {
			w.Check(os.Chmod(p, 0o777))
		}
		cmd := w.asNobody(w.Standin("connect", path))
		in, err := cmd.StdinPipe()
		w.Check(err)
		client := w.Start(cmd)
		_, _ = in.Write([]byte{0, 0, 0, 1, 11})
		client.Status()
		equal(t, "the answer", client.Output.String(), "")
		w.awaitLog("outcome=foreign-user", i+1)
	}
}
