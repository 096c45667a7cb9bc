//go:build linux && platforms

package platforms

import (
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"hwagent/test/internal/testbed"
)

// Wine gives every user this SID, and shows Linux's files as the drive Z.
const (
	ownPipe     = `\\.\pipe\hwagent-S-1-5-21-0-0-0-1000`
	openSSHPipe = `\\.\pipe\openssh-ssh-agent`
	winePrefix  = "/tmp/wine"
	hwagent     = `Z:\built\hwagent.exe`
	standin     = `Z:\built\standin.exe`
)

func onZ(path string) string { return "Z:" + strings.ReplaceAll(path, "/", `\`) }

// A pc is Wine with a screen of its own. All have the same drive C, which is slow to
// make, so one runs at a time.
type pc struct {
	*world
	agent *testbed.Process
}

func newPC(t *testing.T) *pc {
	t.Helper()
	w := &pc{world: newWorld(t)}
	cmd := w.Command("Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-screen", "0", "1024x768x24")
	cmd.Stderr = new(testbed.Buffer)
	screen := w.Start(cmd)
	screen.Await("\n")
	w.Env = append(w.Env, "DISPLAY=:"+strings.TrimSpace(screen.Output.String()), "WINEPREFIX="+winePrefix, "WINEDEBUG=-all",
		"WINEDLLOVERRIDES=mscoree,mshtml,winemenubuilder.exe,winedbg.exe=", "TELEPORT_HOME="+onZ(w.TshHome), "SSH_AUTH_SOCK="+ownPipe)
	w.Env = slices.DeleteFunc(w.Env, func(v string) bool { return strings.HasPrefix(v, "TMPDIR=") }) // Debian's Wine aborts on it
	w.Check(os.MkdirAll(winePrefix, 0o700))
	// These leave daemons behind, which must not inherit a pipe of ours.
	w.Check(w.Command("wineserver", "--persistent").Run())
	stop := w.Command("wineserver", "--kill") // the one of this prefix, and its programs
	t.Cleanup(func() { w.Check(stop.Run()) })
	w.Check(w.Command("wine", "wineboot").Run())
	return w
}

// wine prepares a Windows program. Wine needs all three of its streams to be pipes.
func (w *pc) wine(args ...string) *exec.Cmd {
	cmd := w.Command("wine", args...)
	cmd.Stdin = strings.NewReader("")
	return cmd
}

// withStatus is wine for a program whose exit status counts. Now and then a Go program's
// Linux process outlasts its end, and Wine kills it. start.exe still gets the true status.
func (w *pc) withStatus(args ...string) *exec.Cmd {
	return w.wine(append([]string{"start.exe", "/exec"}, args...)...)
}

// run runs a Windows program, and checks its exit status.
func (w *pc) run(status int, args ...string) string {
	w.t.Helper()
	return w.ends(w.Start(w.withStatus(args...)), status)
}

// serve starts the agent's SSH side, since Wine has no Unix sockets for the other,
// and relays SSHSocket to its pipe.
func (w *pc) serve(args ...string) {
	w.t.Helper()
	w.agent = w.ServeCommand(w.wine(append([]string{hwagent, "serve", "--ssh-only"}, args...)...))
	w.relay(ownPipe)
}

// relay leads SSHSocket to a pipe from now on.
func (w *pc) relay(pipe string) {
	w.t.Helper()
	w.run(0, standin, "knock", pipe)
	w.SSHSocket = w.Path(pipe[len(pipe)-4:] + ".sock")
	os.Remove(w.SSHSocket)
	l, err := net.Listen("unix", w.SSHSocket)
	w.Check(err)
	w.Cleanup(func() { l.Close() })
	like := w.wine(standin, "relay", pipe)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			cmd := &exec.Cmd{Path: like.Path, Args: like.Args, Env: like.Env, Stdin: conn, Stdout: conn, WaitDelay: like.WaitDelay}
			go func() {
				_ = cmd.Run()
				conn.Close()
			}()
		}
	}()
}

// ssh starts Debian's ssh with the relay as its agent.
func (w *pc) ssh(args []string) *testbed.Process {
	cmd := w.Command("ssh", args...)
	cmd.Env = append(cmd.Env, "SSH_AUTH_SOCK="+w.SSHSocket)
	return w.Start(cmd)
}

// sign asks for a signature, which it verifies.
func (w *pc) sign() <-chan error {
	client, done := w.SSH(), make(chan error, 1)
	go func() { done <- testbed.SignSSH(client, w.key.SSH()) }()
	return done
}

// dialog waits for a dialog that has words in it, and returns all its text.
func (w *pc) dialog(words string) (text string) {
	w.t.Helper()
	w.Eventually("a dialog says "+words, func() bool {
		text = w.run(0, standin, "dialog")
		return strings.Contains(text, words)
	})
	return text
}

func (w *pc) awaitNoDialog() {
	w.t.Helper()
	w.Eventually("no dialog is open", func() bool { return w.run(0, standin, "dialog") == "" })
}

// press types text into the dialog, and then presses keys, on the X server's keyboard.
func (w *pc) press(text string, keys ...string) {
	w.t.Helper()
	w.Run("xdotool", "search", "--sync", "--onlyvisible", "--name", "^hwagent$", "windowfocus", "--sync")
	w.Run("xdotool", "type", text)
	if keys != nil {
		w.Run("xdotool", append([]string{"key"}, keys...)...)
	}
}

// signWithPIN signs, and expects to be asked for the PIN.
func (w *pc) signWithPIN() {
	w.t.Helper()
	done := w.sign()
	w.dialog("Enter the PIN")
	w.press(testbed.PIN, "Return")
	w.Check(w.result(done))
}

func (w *pc) result(done <-chan error) (err error) {
	w.t.Helper()
	w.Eventually("the agent answers", func() bool { return len(done) > 0 })
	return <-done
}

func (w *pc) awaitLog(text string, times int) {
	w.t.Helper()
	w.Eventually("the log has "+text, func() bool { return strings.Count(w.agent.Output.String(), text) >= times })
}
