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
	defaultPipe = `\\.\pipe\hwagent-S-1-5-21-0-0-0-1000`
	openSSHPipe = `\\.\pipe\openssh-ssh-agent`
	winePrefix  = "/tmp/wine"
	hwagent     = `Z:\built\hwagent.exe`
	standin     = `Z:\built\standin.exe`
)

func winePath(path string) string { return "Z:" + strings.ReplaceAll(path, "/", `\`) }

// A wineMachine is Wine with its own X display. All of them share one drive C, which is slow to create, so
// only one runs at a time.
type wineMachine struct {
	*fixture
	agent *testbed.Process
}

func newWineMachine(t *testing.T) *wineMachine {
	t.Helper()
	w := &wineMachine{fixture: newFixture(t)}
	cmd := w.Command("Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-screen", "0", "1024x768x24")
	cmd.Stderr = new(testbed.Buffer)
	screen := w.Start(cmd)
	screen.Await("\n")
	w.Env = append(w.Env, "DISPLAY=:"+strings.TrimSpace(screen.Output.String()), "WINEPREFIX="+winePrefix, "WINEDEBUG=-all",
		"WINEDLLOVERRIDES=mscoree,mshtml,winemenubuilder.exe,winedbg.exe=", "TELEPORT_HOME="+winePath(w.TshHome), "SSH_AUTH_SOCK="+defaultPipe)
	w.Env = slices.DeleteFunc(w.Env, func(v string) bool { return strings.HasPrefix(v, "TMPDIR=") }) // Debian's Wine aborts on it
	w.Check(os.MkdirAll(winePrefix, 0o700))
	// These leave daemons behind, which must not inherit the test's pipes.
	w.Check(w.Command("wineserver", "--persistent").Run())
	stop := w.Command("wineserver", "--kill") // This stops only this prefix's server and its programs.
	t.Cleanup(func() { w.Check(stop.Run()) })
	w.Check(w.Command("wine", "wineboot").Run())
	return w
}

// wine returns the command for a Windows program. Wine needs all three standard streams to be pipes.
func (w *wineMachine) wine(args ...string) *exec.Cmd {
	cmd := w.Command("wine", args...)
	cmd.Stdin = strings.NewReader("")
	return cmd
}

// wineWithStatus is like wine, for a program whose exit status matters. Sometimes a Go program's Linux
// process lingers after the program has exited, and Wine kills it. start.exe still gets the true status.
func (w *wineMachine) wineWithStatus(args ...string) *exec.Cmd {
	return w.wine(append([]string{"start.exe", "/exec"}, args...)...)
}

// run runs a Windows program, and checks its exit status.
func (w *wineMachine) run(status int, args ...string) string {
	w.t.Helper()
	return w.expectExit(w.Start(w.wineWithStatus(args...)), status)
}

// serve starts the agent for SSH only, since Wine has no Unix sockets for tsh, and relays SSHSocket to the
// agent's pipe.
func (w *wineMachine) serve(args ...string) {
	w.t.Helper()
	w.agent = w.ServeCommand(w.wine(append([]string{hwagent, "serve", "--ssh-only"}, args...)...))
	w.relay(defaultPipe)
}

// relay points SSHSocket at a new socket, whose connections it forwards to a named pipe.
func (w *wineMachine) relay(pipe string) {
	w.t.Helper()
	w.run(0, standin, "knock", pipe)
	w.SSHSocket = w.Path(pipe[len(pipe)-4:] + ".sock")
	os.Remove(w.SSHSocket)
	l, err := net.Listen("unix", w.SSHSocket)
	w.Check(err)
	w.Cleanup(func() { l.Close() })
	template := w.wine(standin, "relay", pipe)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			cmd := &exec.Cmd{Path: template.Path, Args: template.Args, Env: template.Env, Stdin: conn, Stdout: conn, WaitDelay: template.WaitDelay}
			go func() {
				_ = cmd.Run()
				conn.Close()
			}()
		}
	}()
}

// ssh starts Debian's ssh with the relay as its agent.
func (w *wineMachine) ssh(args []string) *testbed.Process {
	cmd := w.Command("ssh", args...)
	cmd.Env = append(cmd.Env, "SSH_AUTH_SOCK="+w.SSHSocket)
	return w.Start(cmd)
}

// sign requests and verifies a signature in the background.
func (w *wineMachine) sign() <-chan error {
	client, done := w.SSH(), make(chan error, 1)
	go func() { done <- testbed.SignSSH(client, w.key.SSH()) }()
	return done
}

// awaitDialog waits for a dialog that contains words, and returns all of its text.
func (w *wineMachine) awaitDialog(words string) (text string) {
	w.t.Helper()
	w.Eventually("a dialog says "+words, func() bool {
		text = w.run(0, standin, "dialog")
		return strings.Contains(text, words)
	})
	return text
}

func (w *wineMachine) awaitNoDialog() {
	w.t.Helper()
	w.Eventually("no dialog is open", func() bool { return w.run(0, standin, "dialog") == "" })
}

// press types text into the dialog, and then presses keys, on the X server's keyboard.
func (w *wineMachine) press(text string, keys ...string) {
	w.t.Helper()
	w.Run("xdotool", "search", "--sync", "--onlyvisible", "--name", "^hwagent$", "windowfocus", "--sync")
	w.Run("xdotool", "type", text)
	if keys != nil {
		w.Run("xdotool", append([]string{"key"}, keys...)...)
	}
}

// signWithPIN signs, and expects to be asked for the PIN.
func (w *wineMachine) signWithPIN() {
	w.t.Helper()
	done := w.sign()
	w.awaitDialog("Enter the PIN")
	w.press(testbed.PIN, "Return")
	w.Check(w.awaitResult(done))
}

func (w *wineMachine) awaitResult(done <-chan error) (err error) {
	w.t.Helper()
	w.Eventually("the agent answers", func() bool { return len(done) > 0 })
	return <-done
}

func (w *wineMachine) awaitLog(text string, times int) {
	w.t.Helper()
	w.Eventually("the log has "+text, func() bool { return strings.Count(w.agent.Output.String(), text) >= times })
}
