//go:build linux

package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests cover prompts and messages on the terminal of the program that asks for a signature.

const shellPrompt = "ready$ "

// plainSSH is the start of an ssh command that logs in to the server "plain" with the key file "own".
const plainSSH = "ssh -F plain/ssh_config -i own -o IdentitiesOnly=yes"

// headless returns a world whose agent runs as a service on a machine without a desktop. In its shells, the script
// `log-in` logs in to a node and prints "arrived".
func headless(t *testing.T, key virtualkey.Key, args ...string) *world {
	t.Helper()
	w := newWorld(t).withCard(virtualkey.Config{})
	w.key = w.NewKey(w.card, 0x9e, key)
	w.cluster = w.StartTeleport(w.key, testbed.Login{})
	w.login = w.cluster.Login("", 0)
	node := w.cluster.Node("", "node", 3022)
	w.Script("log-in", `exec ssh -F `+node.Config+` "$@" node.example.com "${DO:-echo arr''ived}"`)
	w.agent = w.ServeCommand(w.Command("hwagent", append([]string{"serve"}, args...)...))
	return w
}

// shell starts an interactive shell with job control, and waits for its prompt.
func (w *world) shell(name string, env ...string) *screen {
	w.t.Helper()
	cmd := w.Command(name, map[string][]string{"bash": {"--norc", "-i"}, "dash": {"-i"}}[name]...)
	cmd.Env = append(append(cmd.Env, "PS1="+shellPrompt, "HISTFILE=/dev/null"), env...)
	s := w.inTerminal(cmd)
	s.await(shellPrompt)
	w.t.Cleanup(func() { _ = cmd.Process.Signal(syscall.SIGHUP) }) // The shell passes SIGHUP on to its jobs.
	return s
}

func (s *screen) press(keys string) {
	s.w.t.Helper()
	s.Press(keys)
}

// run types a command, and returns what the terminal shows up to the next prompt.
func (s *screen) run(command string) string {
	s.w.t.Helper()
	from := s.Seen
	s.press(command + "\r")
	s.await(shellPrompt)
	return s.shown.String()[from:s.Seen]
}

// sttyMode returns the terminal's mode, as `stty -g` prints it.
func (s *screen) sttyMode() string {
	mode := regexp.MustCompile(`([0-9a-f]+:){9,}`).FindString(s.run("stty -g"))
	equal(s.w.t, "stty printed the mode", mode != "", true)
	return mode
}

// killCaller kills this test's ssh or tsh process with the lowest PID.
func (s *screen) killCaller() {
	all := peer.All()
	slices.SortFunc(all, func(a, b peer.Process) int { return a.PID - b.PID })
	i := slices.IndexFunc(all, func(p peer.Process) bool { return p.Is("ssh", "tsh") && p.Getenv("HOME") == s.w.Path("home") })
	equal(s.w.t, "a caller is running", i >= 0, true)
	s.w.Check(syscall.Kill(all[i].PID, syscall.SIGKILL))
}

// untilExists returns a shell command that waits until file exists.
func untilExists(file string) string { return "until test -e " + file + "; do sleep 0.05; done" }

// awaitReader waits until the named program in the foreground job is blocked reading the terminal.
func (s *screen) awaitReader(name string) {
	s.w.t.Helper()
	s.w.Eventually(name+" is reading the terminal", func() bool {
		shell, _ := peer.JobOf(s.Process.Process.Pid)
		return slices.ContainsFunc(peer.InGroup(shell.Foreground), func(p peer.Process) bool {
			where, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", p.PID))
			return p.Is(name) && (string(where) == "wait_woken" || string(where) == "n_tty_read")
		})
	})
}

func TestPINPromptOnCallersTerminal(t *testing.T) {
	w := headless(t, virtualkey.Key{Touch: virtualkey.TouchAlways})
	touch := make(chan bool)
	w.card.SetTouchFunc(func() bool { return <-touch })
	s := w.shell("bash")
	w.Has(s.run("hwagent="+w.Program+"; $hwagent status"), "the caller's terminal")
	s.press("log-in >out 2>err\r")
	s.await("SSH login to node.example.com")
	s.answer(testbed.PINPrompt, "111111")
	s.await("Wrong PIN. 2 tries left.")
	s.answer(testbed.PINPrompt, testbed.PIN)
	s.await("hwagent: Touch your YubiKey")
	touch <- true
	s.await(shellPrompt)
	equal(t, "ssh's standard output and error", w.read(w.Path("out"))+w.read(w.Path("err")), "arrived\n")
	w.Lacks(s.shown.String(), testbed.PIN, "111111")
	job, found := peer.JobOf(w.agent.Process.Pid)
	equal(t, "the agent's process was found", found, true)
	equal(t, "the agent's controlling terminal", job.Terminal, 0)

	// The same works for a request on tsh's socket, while the card is unplugged.
	w.card.SetTouchFunc(nil)
	w.Run("hwagent", "ssh-config", "--install")
	w.PCSC.Unplug(testbed.USB1)
	s.press("ssh -F " + w.sshConfig() + " -o IdentityFile=none node.example.com echo arr''ived\r")
	s.await("hwagent: Please insert YubiKey 12345678")
	w.PCSC.Plug(testbed.USB1, w.card)
	s.await("-o IdentityFile=none node.example.com")
	s.answer(testbed.PINPrompt, testbed.PIN)
	s.await("arrived")
}

func TestTerminalModeIsRestored(t *testing.T) {
	const partialPIN = "k7Qz"
	for name, end := range map[string]func(w *world, s *screen){
		"Ctrl-C": func(_ *world, s *screen) { s.press("\x03") },
		"Ctrl-D": func(_ *world, s *screen) { s.press("\x04") },
		"Ctrl-Z": func(_ *world, s *screen) {
			s.press("\x1a")
			s.await("Stopped")
			s.await(shellPrompt)
			s.press("kill -9 %1\r")
		},
		"the caller dies": func(_ *world, s *screen) {
			s.killCaller()
			s.awaitInAnyOrder("the prompt has closed;")
		},
		"the agent exits": func(w *world, s *screen) {
			w.Check(w.agent.Process.Signal(syscall.SIGTERM))
			equal(w.t, "exit status", w.agent.Status(), 0)
		},
		"a timeout": func(w *world, s *screen) {
			if testing.Short() {
				w.t.Skip("takes a minute")
			}
			time.Sleep(50 * time.Second) // The prompt lasts a minute, which is longer than await waits.
			s.await("hwagent: nobody answered")
		},
	} {
		for _, shell := range []string{"bash", "dash"} {
			if name == "a timeout" && shell == "dash" {
				continue
			}
			t.Run(name+" in "+shell, func(t *testing.T) {
				w := headless(t, virtualkey.Key{})
				s := w.shell(shell)
				before := s.sttyMode()
				s.press("log-in\r")
				s.await(testbed.PINPrompt)
				s.press(partialPIN)
				end(w, s)
				s.await(shellPrompt)
				w.Eventually("the request has ended", func() bool { return w.agent.Exited() || w.status().Waiting == 0 })
				equal(t, "the terminal's mode", s.sttyMode(), before)
				equal(t, "stty printed a mode", before != "", true)
				w.Lacks(s.shown.String(), partialPIN, "not found")
				equal(t, "PINs sent to the card", count(w.card.Log(), virtualkey.Command.IsPINTry), 0)
			})
		}
	}
}

func TestTerminalModeIsRepairedAfterShellAdoptsIt(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	s := w.shell("bash")
	before := s.sttyMode()
	for range 3 {
		// The job exits normally while the caller is still running, so bash keeps the prompt's terminal mode.
		s.press("sh -c 'log-in & " + untilExists("go") + "; rm go'\r")
		s.await(testbed.PINPrompt)
		w.Write(w.Path("go"), nil)
		s.await("the prompt has closed;")
		w.Eventually("the request has ended", func() bool { return w.status().Waiting == 0 })
		s.press("sh -c 'until stty -a | grep -q -e -extproc; do sleep 0.05; done'; echo repair''ed\r")
		s.await("sh -c 'until stty") // Echo is on again.
		s.await("repaired")
		s.await(shellPrompt)
		equal(t, "the terminal's mode", s.sttyMode(), before)
	}
}

// The job stays in the foreground, and a second request still needs the PIN.
func TestTerminalPromptEndsWithItsCaller(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	s := w.shell("bash")
	s.press("sh -c 'log-in & " + untilExists("go") + "; log-in & wait'\r")
	s.await(testbed.PINPrompt)
	w.Write(w.Path("go"), nil)
	w.Eventually("both requests are waiting", func() bool { return w.status().Waiting == 2 })
	s.killCaller()
	s.await("the prompt has closed;")
	s.answer(testbed.PINPrompt, testbed.PIN)
	s.await("arrived")
}

func TestPromptResumesWithItsJob(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	s := w.shell("bash")
	s.press("log-in\r")
	s.await(testbed.PINPrompt)
	s.press("k7\x1a")
	s.await(shellPrompt)
	s.press("fg\r")
	s.answer(testbed.PINPrompt, "\x1b[A\x1b[3~\x1bOB"+testbed.PIN) // Cursor keys come before the PIN.
	s.await("arrived")
	equal(t, "PINs sent to the card", count(w.card.Log(), virtualkey.Command.IsPINTry), 1)
}

func TestPromptMovesToAnotherTerminal(t *testing.T) {
	for name, leave := range map[string]func(*screen){
		"Ctrl-C": func(s *screen) { s.press("\x03") },
		"Ctrl-Z": func(s *screen) { s.press("\x1a") },
		"closed": func(s *screen) { s.keyboard.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			w := headless(t, virtualkey.Key{})
			first := w.shell("bash")
			second := w.shell("bash")
			first.press("log-in\r")
			first.await(testbed.PINPrompt)
			second.press("log-in\r")
			second.await("hwagent: waiting for the PIN, which ssh")
			leave(first)
			second.answer(testbed.PINPrompt, testbed.PIN)
			second.await("arrived")
		})
	}
}

func TestNoPromptOnUnusableTerminal(t *testing.T) {
	for name, c := range map[string]struct {
		command string
		before  func(w *world, s *screen) // runs before the command
		during  func(w *world, s *screen) // runs while the command waits for the file "go"
	}{
		"a background job":      {command: "log-in </dev/null & wait"},
		"a full-screen program": {command: "sh -c 'stty raw -echo; log-in; stty sane'"},
		"a password prompt":     {command: "sh -c 'stty -echo; log-in; stty sane'"},
		"another reader": {
			command: "cat | { " + untilExists("go") + "; log-in; kill -INT 0; }",
			during:  func(_ *world, s *screen) { s.awaitReader("cat") },
		},
		"an open ssh session": {command: plainSSH + " plain 'echo; exec cat' | { read; log-in; kill -INT 0; }"},
		"an ssh that is still connecting": {
			command: plainSSH + ` -o 'ProxyCommand=sh -c "touch started; exec sleep 1000"' plain` +
				" | { " + untilExists("started") + "; log-in; kill -INT 0; }",
		},
		"a forwarded request": {command: plainSSH + " -n -A plain $PWD/bin/log-in"},
		"another user's terminal": {command: "log-in", before: func(w *world, s *screen) {
			w.SkipWithout(os.Geteuid() == 0, "root, to change the terminal's owner")
			w.Check(s.TTY.Chown(nobody, nobody))
		}},
		"a terminal with stopped output": {
			command: "sh -c 'echo wait; " + untilExists("go") + "; log-in 2>err; touch ended'",
			during: func(w *world, s *screen) {
				s.await("wait\r\n")
				s.setFlow(unix.TCOOFF) // Ctrl-S would do this too, but only a moment later.
				w.Write(w.Path("go"), nil)
				w.Eventually("ssh has ended", func() bool { return exists(w.Path("ended")) })
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := headless(t, virtualkey.Key{})
			w.Write(w.StartSSHD("plain").Authorized, ssh.MarshalAuthorizedKey(w.keygen("own", "ed25519")))
			s := w.shell("bash")
			if c.before != nil {
				c.before(w, s)
			}
			s.press(c.command + "\r")
			if c.during != nil {
				c.during(w, s)
			}
			w.Write(w.Path("go"), nil)
			w.awaitLog("outcome=no-prompt", 1)
			w.Eventually("the request has ended", func() bool { return w.status().Waiting == 0 })
			s.setFlow(unix.TCOON)
			s.await(shellPrompt)
			w.Lacks(s.shown.String(), testbed.PINPrompt)
			if !strings.Contains(c.command, "|") {
				w.Lacks(s.shown.String(), "hwagent: ")
			}
		})
	}
}

// setFlow stops or starts the terminal's output.
func (s *screen) setFlow(action int) {
	s.w.Check(unix.IoctlSetInt(int(s.TTY.Fd()), unix.TCXONC, action))
}

func TestPromptEndsWhenAnotherProgramReadsTerminal(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	s := w.shell("bash")
	s.press("{ " + untilExists("go") + "; cat; } | log-in\r")
	s.await(testbed.PINPrompt)
	w.Write(w.Path("go"), nil)
	s.await(stopTyping)
	s.await("hwagent unlock")
	s.await("Permission denied")
}

func TestAgentsTerminalIsNotUsedDuringSSHSession(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	w.agent.Kill()
	w.Write(w.StartSSHD("plain").Authorized, ssh.MarshalAuthorizedKey(w.keygen("own", "ed25519")))
	s := w.inTerminal(w.Command("sh", "-c", `"$0" serve 2>log & until grep -qs msg=ready log; do sleep 0.1; done
ssh -F plain/ssh_config -i own -o IdentitiesOnly=yes -t -A plain "$PWD/bin/log-in"; kill $!`, w.Program))
	s.await("agent refused operation")
	w.Lacks(s.shown.String(), testbed.PINPrompt)
}

func TestNoTerminalPromptForTshThatForwardsItsKey(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	w.Lacks(w.shell("bash").run("tsh ssh -o ForwardAgent=local"), "hwagent: ")
	w.awaitLog("outcome=no-prompt", 1)
}

func TestRefusalIsExplainedOnTerminal(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	s := w.shell("bash")
	explains := func(reason, fix, sshSays string) {
		t.Helper()
		shown := s.run("log-in")
		line := func(words string) string { return `hwagent: [^\n]*` + words + `[^\n]*\n` }
		if !regexp.MustCompile(line(reason) + line(fix) + `(?s:.*)` + sshSays).MatchString(shown) {
			t.Fatalf("want %q and %q above %q:\n%s", reason, fix, sshSays, shown)
		}
	}
	w.card.SetPIN(testbed.PIN, 0)
	explains("the PIN is blocked", "unblock-pin", "agent refused operation")
	w.Has(s.run("tsh ssh"), "hwagent: the PIN is blocked")
	w.cluster.Login("", -2*time.Hour)
	explains("your login to example.com expired 2h", "hwagent login --proxy=proxy.example.com:443", "Permission denied")
	w.NewKey(w.card, w.key.ID, virtualkey.Key{})
	w.cluster.Login("", 0)
	explains("does not have the key of your login", "hwagent doctor", "Permission denied")
	w.PCSC.Unplug(testbed.USB1)
	w.Eventually("nothing is listed", func() bool { return w.list() == "" })
	explains("YubiKey 12345678 is not plugged in", "plug it in", "Permission denied")
	w.Check(w.SSH().Lock([]byte("x")))
	explains("the agent is locked", "ssh-add -X", "Permission denied")
	w.Has(w.Run("hwagent", "status"), "expired 2h")
}

func TestRemoteSessionNeverPromptsOnLocalDesktop(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	w.agent.Kill()
	w.Script("pinentry-gnome3", `echo "$DISPLAY/$WAYLAND_DISPLAY" >>`+w.Path("displays")+"; exec "+w.Path("bin/pinentry"))
	cmd := w.Command("hwagent", "serve")
	cmd.Env = append(cmd.Env, "DISPLAY=:77", "WAYLAND_DISPLAY=wayland-77")
	w.agent = w.ServeCommand(cmd)
	const remote = "SSH_CONNECTION=192.0.2.1 1 192.0.2.2 22"
	onDesktop := func(env ...string) {
		w.Has(w.shell("bash", env...).run("log-in"), "arrived")
		w.Run("hwagent", "lock")
	}
	onTerminal := func(s *screen, command string) {
		s.press(command + "\r")
		s.answer(testbed.PINPrompt, testbed.PIN)
		s.await("arrived")
		w.Run("hwagent", "lock")
	}
	onDesktop()
	onDesktop(remote, "DISPLAY=localhost:77.0")
	onTerminal(w.shell("bash", remote), "log-in")
	onTerminal(w.shell("bash", remote, "DISPLAY=:77"), "log-in")

	// A real SSH session is recognized even without its environment variables.
	w.Write(w.StartSSHD("plain").Authorized, ssh.MarshalAuthorizedKey(w.keygen("own", "ed25519")))
	onTerminal(w.shell("bash"), plainSSH+` -t plain "env -i PATH=$PATH SSH_AUTH_SOCK=$SSH_AUTH_SOCK log-in"`)
	w.exits(255, "agent refused", "env", remote, "log-in")
	equal(t, "displays used", w.read(w.Path("displays")), ":77/wayland-77\nlocalhost:77.0/\n")
}

func TestTerminalPinentryUsesCallersTerminal(t *testing.T) {
	for program, prompt := range map[string]string{"pinentry-curses": "<Cancel>", "pinentry-tty": "PIN: "} {
		t.Run(program, func(t *testing.T) {
			w := headless(t, virtualkey.Key{}, "--pinentry", program)
			s := w.shell("bash")
			before := s.sttyMode()
			s.press("log-in\r")
			s.await(prompt)
			s.press("k7Qz\x03")
			s.awaitInAnyOrder(stopTyping) // It is printed after pinentry has exited.
			s.await(shellPrompt)
			w.Eventually("the request has ended", func() bool { return w.status().Waiting == 0 })
			equal(t, "the terminal's mode", s.sttyMode(), before)
			s.press("log-in\r")
			s.answer(prompt, testbed.PIN)
			s.await("arrived")
			w.Lacks(s.shown.String(), "k7Qz", "hwagent: Enter")
		})
	}
}

func TestTouchMessageIsShownOncePerJob(t *testing.T) {
	w := headless(t, virtualkey.Key{PIN: virtualkey.PINNever, Touch: virtualkey.TouchAlways})
	w.countSlowTouches()
	shown := w.shell("bash").run("sh -c 'log-in & log-in & log-in; wait'")
	equal(t, "touch messages", strings.Count(shown, "Touch your YubiKey"), 1)
}

func TestAnsibleGetsOnePromptAndOneTouchMessage(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{Touch: virtualkey.TouchCached}, ttl)
	w.agent.Kill()
	w.agent = w.ServeCommand(w.Command("hwagent", "serve"))
	cluster.Login("", 0)
	w.awaitCluster("edge")
	touches := w.countSlowTouches()
	start := time.Now()
	s := w.inTerminal(w.ansible(cluster))
	s.answer(testbed.PINPrompt, testbed.PIN)
	equal(t, "exit status", s.Status(), 0)
	w.Eventually("all hosts are reached", func() bool { return strings.Count(s.shown.String(), "CHANGED") == 20 })
	equal(t, "prompts", strings.Count(s.shown.String(), testbed.PINPrompt), 1)
	messages := strings.Count(s.shown.String(), "Touch your YubiKey")
	maxTouches := 1 + int(time.Since(start)/(15*time.Second))
	equal(t, "each touch is cached for 15 s", int(touches.Load()) <= maxTouches, true)
	equal(t, "at most one message per touch", messages >= 1 && messages <= int(touches.Load()), true)
	equal(t, "lines from the agent", strings.Count(s.shown.String(), "hwagent: "), 1+messages)
}
