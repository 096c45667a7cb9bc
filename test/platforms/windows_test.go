//go:build linux && platforms

package platforms

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// startAgent returns a machine with a login for key, on which the agent is running.
func startAgent(t *testing.T, key virtualkey.Key, args ...string) *wineMachine {
	t.Helper()
	w := newWineMachine(t)
	w.logIn(key)
	w.serve(args...)
	return w
}

func TestWindowsUnitTests(t *testing.T) {
	w, ran := newWineMachine(t), 0
	w.Check(filepath.WalkDir("/built/unit", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		folder := strings.TrimPrefix(filepath.Dir(path), "/built/unit/")
		t.Run(folder, func(t *testing.T) {
			cmd := w.wineWithStatus(path, "-test.timeout=5m")
			cmd.Dir = filepath.Join("/src", folder)
			if output, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(output), "PASS") {
				t.Errorf("%v:\n%s", err, output)
			}
		})
		ran++
		return nil
	}))
	if ran == 0 {
		t.Fatal("no unit tests were built")
	}
}

func TestWindowsSSHLoginWithOnePIN(t *testing.T) {
	w := startAgent(t, virtualkey.Key{})
	keys, err := w.SSH().List()
	w.Check(err)
	if len(keys) != 2 {
		t.Fatalf("want the key and its certificate, got %v", keys)
	}
	server := w.StartSSHD("node1")
	login := w.ssh(server.Args("echo in"))
	w.Has(w.awaitDialog("Enter the PIN"), "YubiKey 12345678", "Asked by: standin", "SSH login", "Cluster: example.com", "cached for 15m")
	w.press("654321", "Return")
	w.awaitDialog("Wrong PIN")
	w.press(testbed.PIN+"9", "Return")
	w.awaitDialog("This did not count as a PIN attempt")
	w.press(testbed.PIN, "Return")
	w.Has(w.expectExit(login, 0), "in\n")
	w.Has(server.Log.String(), "Accepted publickey", "ECDSA-CERT")
	w.Check(w.awaitResult(w.sign())) // nobody answers a second prompt

	w.Has(w.run(0, hwagent, "status"), "12345678", "PIN cached", "example.com")
	w.Has(w.run(0, hwagent, "status", "--json"), "a Windows dialog")
	w.Has(w.run(1, hwagent, "serve", "--ssh-only"), "hwagent is already running")
	w.run(0, hwagent, "lock")
	w.Lacks(w.run(0, hwagent, "status"), "PIN cached")
	unlock := w.wineWithStatus(hwagent, "unlock")
	unlock.Stdin = strings.NewReader(testbed.PIN + "\r\n")
	w.expectExit(w.Start(unlock), 0)
	w.Check(w.awaitResult(w.sign()))
}

// Wine has no Unix sockets, so this is all of the tsh side that can be tested.
func TestWindowsServesSSHWithoutTshsSocket(t *testing.T) {
	w := startAgent(t, virtualkey.Key{}, "--ssh-only=false", "--agent-dir", `C:\agent`)
	w.Has(w.agent.Output.String(), "the agent is not available to tsh", "listen unix")
	w.signWithPIN()
}

// The agent writes its certificates before it finds that Wine has no Unix sockets. An
// empty file stands in for its socket.
func TestWindowsUninstallLeavesNothing(t *testing.T) {
	w := newWineMachine(t)
	w.logIn(virtualkey.Key{})
	const agentDir = winePrefix + "/drive_c/my agent"
	w.Write(taskFolder+"/hwagent.cmd", []byte("@chcp 65001 >nul\r\n"+
		`@"`+hwagent+`" "serve" "--agent-dir=C:\my agent" 2>>hwagent.log`+"\r\n"))
	task := w.startTask(defaultPipe)
	w.Write(agentDir+"/agent.sock", nil)
	w.run(0, hwagent, "uninstall", "--dry-run")
	for _, name := range []string{"cert.pem", "ca.pem"} {
		_, err := os.Stat(filepath.Join(agentDir, name))
		w.Check(err)
	}

	w.run(0, hwagent, "uninstall")
	task.Status()
	if left, _ := os.ReadDir(taskFolder); len(left) > 0 {
		t.Errorf("left in the task's folder: %v", left)
	}
	if left, err := os.ReadDir(agentDir); err == nil {
		t.Errorf("the agent's folder is left, with %v", left)
	}
}

func TestWindowsReplugging(t *testing.T) {
	w := startAgent(t, virtualkey.Key{})
	w.signWithPIN()
	w.PCSC.Unplug(testbed.USB1)
	w.Eventually("the PIN is gone", func() bool {
		status, _ := w.Try("wine", hwagent, "status")
		return strings.Contains(status, "example.com") && !strings.Contains(status, "PIN cached")
	})
	w.Has(w.run(1, hwagent, "doctor"), "[no-card]")
	w.PCSC.Plug(testbed.USB2, w.card)
	w.signWithPIN()
}

func TestWindowsSetup(t *testing.T) {
	w := newWineMachine(t)
	w.card = w.NewCard(testbed.USB1, virtualkey.Config{PIN: "123456"})
	w.serve()
	setup := w.wineWithStatus(hwagent, "setup", "--policy", "hardware_key_pin")
	setup.Stdin = strings.NewReader(strings.Repeat(testbed.PIN+"\r\n", 2) + strings.Repeat("13572468\r\n", 2))
	w.Has(w.expectExit(w.Start(setup), 0), "has a new key")
	w.key = testbed.Slot{Card: w.card, ID: 0x9e, Key: w.card.Key(0x9e)}
	w.signWithPIN()
}

func TestWindowsLockingTheSessionWipesThePIN(t *testing.T) {
	w := startAgent(t, virtualkey.Key{})
	const sessionChange, unlock = "0x2b1", "8"
	w.signWithPIN()
	w.run(0, standin, "send", sessionChange, unlock)
	w.Check(w.awaitResult(w.sign()))
	for reason, message := range map[string][2]string{
		`"screen lock"`: {sessionChange, "7"}, `"session disconnected"`: {sessionChange, "4"}, "sleep": {"0x218", "4"},
	} {
		w.run(0, standin, "send", message[0], message[1])
		w.awaitLog("reason="+reason, 1)
		w.signWithPIN()
	}
}

// onConsole starts hwagent.exe on a terminal, which Wine presents to it as a console. It turns the
// terminal's echo off first, because Wine does that only once the program waits for a key, which is too
// late.
func (w *wineMachine) onConsole(args string) (*testbed.Process, io.Writer) {
	line := "stty -echo cols 500 rows 50; exec wine start.exe /exec '" + hwagent + "' " + args // as in wineWithStatus
	cmd := w.Command("script", "--quiet", "--return", "--command", line, "/dev/null")
	keyboard, err := cmd.StdinPipe()
	w.Check(err)
	return w.Start(cmd), keyboard
}

func TestWindowsPINOnAConsole(t *testing.T) {
	w := newWineMachine(t)
	w.logIn(virtualkey.Key{})
	w.Env = append(w.Env, "DISPLAY=") // so that no dialog can open
	agent, keyboard := w.onConsole("serve --ssh-only")
	agent.Await("msg=ready")
	w.relay(defaultPipe)
	done := w.sign()
	agent.Await(strings.TrimSpace(testbed.PINPrompt))
	fmt.Fprint(keyboard, testbed.PIN+"\r")
	w.Check(w.awaitResult(done))

	w.run(0, hwagent, "lock")
	unlock, keyboard := w.onConsole("unlock")
	unlock.Await("PIN")
	fmt.Fprint(keyboard, testbed.PIN+"\r")
	w.Lacks(w.expectExit(unlock, 0)+agent.Output.String(), testbed.PIN)
	w.Check(w.awaitResult(w.sign()))
}
