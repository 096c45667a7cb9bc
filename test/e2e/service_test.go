//go:build linux

package e2e

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func TestInstallAndUninstall(t *testing.T) {
	w := newWorld(t)
	w.SkipWithout(exists("/usr/lib/systemd/user/basic.target") && exists("/bin/kill"), "an installed systemd and procps")
	w.StandinSystemctl()
	units := w.Path("home/.config/systemd/user")
	args := []string{"install", "--forwarding", "Confirm", "--tsh-home", "~/a b%c$d\"", "--tsh-home", "second", "--ssh-socket", "~/x y%.sock"}
	w.Env = append(w.Env, "HWAGENT_MAX_PIN_CACHE_TTL=15m")
	w.Has(w.Run("hwagent", append(args, "--dry-run")...), "would write "+units+"/hwagent.service", "Type=notify", "would run systemctl --user start")
	equal(t, "a dry run changed something", exists(units) || exists(w.Path("systemctl.log")), false)

	for range 2 {
		w.Has(w.Run("hwagent", args...), "hwagent ssh-config --install --ssh-socket")
	}
	w.Has(w.read(units+"/hwagent.service"), `"serve"`, `"--forwarding=confirm"`, `"--max-pin-cache-ttl=15m0s"`, `"--agent-dir=`+w.AgentDir+`"`,
		`"--tsh-home=`+w.Path(`home/a b%%c$$d\"`)+`" "--tsh-home=`+w.Path("second")+`"`)
	w.Has(w.read(units+"/hwagent.socket"), "ListenStream="+w.Path("home/x y%%.sock")+"\n")
	w.Has(w.read(w.Path("systemctl.log")), "--user daemon-reload\n--user enable", "--user start hwagent.socket hwagent.service")
	w.Lacks(w.Run("systemd-analyze", "verify", "--user", "--man=no", units+"/hwagent.service", units+"/hwagent.socket"), "hwagent.s")
	entries, _ := os.ReadDir(w.Path("home/.ssh"))
	equal(t, "files in .ssh", len(entries), 0)

	w.Has(w.Run("hwagent", "uninstall", "--dry-run"), "would remove "+units+"/hwagent.service")
	equal(t, "still installed", exists(units+"/hwagent.service"), true)
	for range 2 {
		w.Run("hwagent", "uninstall")
	}
	entries, _ = os.ReadDir(units)
	equal(t, "units left", len(entries), 0)

	w.Script("systemctl", "echo 'Failed to connect to bus' >&2; exit 1")
	w.Has(w.exits(1, "Failed to connect to bus", "hwagent", "install"), "hwagent serve")
	w.Script("systemctl", "true")
	w.Lacks(w.exits(1, "the agent does not answer", "hwagent", "install"), "is running", "Next")
}

func TestInstallOffersTheInclude(t *testing.T) {
	w := newWorld(t)
	w.StandinSystemctl()
	w.Has(w.Run("hwagent", "install"), "Next: hwagent ssh-config --install")
	w.Has(w.Run("hwagent", "install", "--ssh-config", "--dry-run"), "would put `"+includeLine)
	for _, answer := range []string{"n", "y"} {
		equal(t, "there is a configuration", exists(w.sshConfig()), false)
		s := w.inTerminal(w.Command("hwagent", "install"))
		s.answer("[y/N]", answer)
		equal(t, "exit status", s.Status(), 0)
	}
	w.Has(w.read(w.sshConfig()), includeLine)
	w.Lacks(w.exits(0, "would keep your existing Include", "hwagent", "install", "--dry-run"), "would put")
	w.Run("hwagent", "install", "--ssh-socket", "moved.sock")
	w.Has(w.read(w.Path("home/.ssh/hwagent.conf")), w.Path("moved.sock"))
	w.Run("hwagent", "uninstall")
	w.Run("hwagent", "install", "--ssh-config")
	w.Has(w.read(w.sshConfig()), includeLine)
}

func TestSocketActivationAndReadiness(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	notifySocket, err := net.ListenPacket("unixgram", w.Path("notify"))
	w.Check(err)
	defer notifySocket.Close()
	// The agent is also its own upstream. With socket activation, only the accepting side can detect that loop.
	args := []string{"--listen", w.SSHSocket, "--setenv", "NOTIFY_SOCKET=" + w.Path("notify")}
	for _, entry := range w.Env {
		args = append(args, "--setenv", entry)
	}
	w.Check(errors.Join(os.Mkdir(filepath.Dir(w.SSHSocket), 0o700), os.Mkdir(w.AgentDir, 0o700)))
	connect := w.OpenSSHAgent(filepath.Join(w.AgentDir, "agent.sock"))
	w.agent = w.Start(w.Command("systemd-socket-activate", append(args, w.Program, "serve", "--pinentry", w.Path("bin/pinentry"), "--upstream", w.SSHSocket)...))
	w.agent.Await("Listening")
	equal(t, "listed by the first request", w.list(), listedBoth)

	w.Check(notifySocket.SetDeadline(time.Now().Add(testbed.Timeout)))
	message := make([]byte, 100)
	n, _, err := notifySocket.ReadFrom(message)
	w.Check(err)
	equal(t, "the message to systemd", strings.TrimSpace(string(message[:n])), "READY=1")
	w.fails(w.SSH().Unlock([]byte("not locked")))

	// While another agent holds Teleport's socket, hwagent still serves ssh.
	w.Check(w.signSSH(w.key.SSH()))
	w.exits(1, "[other-agent]", "hwagent", "doctor")
	connect.Kill()
	w.awaitLog("restored the socket", 1)
	w.Check(w.sign(ttl))
	w.Run("hwagent", "doctor")
	w.Check(w.agent.Process.Signal(syscall.SIGTERM))
	equal(t, "exit status", w.agent.Status(), 0)
	equal(t, "systemd's socket exists", exists(w.SSHSocket), true)
}

func TestEnvLinesWorkInTheirShells(t *testing.T) {
	w := newWorld(t)
	path := w.Path(`a b'c"d$e\f;é.sock`)
	w.Env = append(w.Env, "HWAGENT_SSH_SOCKET="+path, "HWAGENT="+w.Program)
	equal(t, "sh", w.Run("sh", "-c", `eval "$($HWAGENT env)"; printenv SSH_AUTH_SOCK`), path+"\n")
	w.Has(w.Run("fish", "--no-config", "-c", `$HWAGENT env --shell fish | source; printenv SSH_AUTH_SOCK`), path+"\n")
}
