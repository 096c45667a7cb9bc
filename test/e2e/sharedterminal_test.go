//go:build linux

package e2e

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests cover PIN prompts on a terminal that is shared with line editing, pagers, pipelines and sudo.

// stopTyping is the warning that a prompt prints when it ends while the user may still be typing.
const stopTyping = "\a\x1b[1;7m STOP TYPING "

func TestLineEditingCostsNoTry(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	s := w.shell("bash")
	s.run("stty iutf8 kill ^X")
	for _, keys := range []string{
		"12\x17" + testbed.PIN, // Ctrl-W
		"12\x18" + testbed.PIN, // Ctrl-X, which is this terminal's kill character
		testbed.PIN[:3] + "é\x7f" + testbed.PIN[3:],
	} {
		s.press("log-in\r")
		s.answer(testbed.PINPrompt, keys)
		s.await("arrived")
		s.await(shellPrompt)
		w.Run("hwagent", "lock")
	}
	s.press("log-in\r")
	s.answer(testbed.PINPrompt, "12456\x1b[D\x1b[D\x1b[D3")
	s.await("cursor or control key")
	s.answer(testbed.PINPrompt, testbed.PIN)
	s.await("arrived")
	equal(t, "PINs sent to the card", count(w.card.Log(), virtualkey.Command.IsPINTry), 4)
}

// When ConnectTimeout expires, ssh exits normally, and so the shell keeps the terminal's mode. The job here exits in
// the same way, at a moment that the test chooses.
func TestJobThatTimesOutWarnsUserToStopTyping(t *testing.T) {
	for prompt, args := range map[string][]string{testbed.PINPrompt: nil, "PIN:": {"--pinentry", "pinentry-tty"}} {
		t.Run(strings.Join(args, " "), func(t *testing.T) {
			w := headless(t, virtualkey.Key{}, args...)
			s := w.shell("bash")
			s.press("sh -c 'log-in & " + untilExists("go") + "; kill $!; exit 255'\r")
			s.await(prompt)
			w.Write(w.Path("go"), nil)
			s.await(stopTyping)
		})
	}
}

// untilPagerBlocks is a shell command that waits until less, in the same job, is blocked reading its pipe.
const untilPagerBlocks = `until grep -qs pipe /proc/$(cat pager.pid 2>&-)/wchan; do sleep 0.05; done`

// withPager adds the script `pager`, which records its PID and runs less.
func (w *world) withPager() *world {
	w.Script("pager", "echo $$ >pager.pid; exec "+w.Tool("less"))
	return w
}

func TestPromptWorksBeforePagerHasInput(t *testing.T) {
	w := headless(t, virtualkey.Key{}).withPager()
	s := w.shell("bash")
	before := s.sttyMode()
	s.press("{ " + untilPagerBlocks + "; log-in; } | pager\r")
	s.answer(testbed.PINPrompt, "oops\x15"+testbed.PIN)
	s.await("arrived")
	s.await("(END)")
	s.press("q")
	s.await(shellPrompt)
	equal(t, "the terminal's mode", s.sttyMode(), before)
	w.Lacks(s.shown.String(), testbed.PIN)
}

func TestActivePagerPreventsPromptAndReasonIsShown(t *testing.T) {
	w := headless(t, virtualkey.Key{}).withPager()
	s := w.shell("bash")
	s.press("{ seq 100; " + untilExists("go") + "; log-in; } 2>&1 | pager\r")
	s.await("39\r\n:")
	w.Write(w.Path("go"), nil)
	s.await("another program")
	s.await("hwagent unlock")
	w.Lacks(s.shown.String(), testbed.PINPrompt)
}

func TestDoctorIgnoresPipelineWhenCheckingPrompts(t *testing.T) {
	w := headless(t, virtualkey.Key{}).withPager()
	s := w.shell("bash")
	s.press("{ seq 100; " + untilExists("go") + "; " + w.Program + " doctor >doctor; touch done; } | pager\r")
	s.await("39\r\n:")
	w.Write(w.Path("go"), nil)
	w.Eventually("doctor has ended", func() bool { return exists(w.Path("done")) })
	w.Has(w.read(w.Path("doctor")), "Nothing is broken")

	// A pipeline in which the agent could not prompt does not make a later doctor report a problem either.
	s = w.shell("bash")
	s.press("cat | { " + untilExists("again") + "; log-in; kill -INT 0; }\r")
	s.awaitReader("cat")
	w.Write(w.Path("again"), nil)
	s.await("hwagent unlock")
	w.Has(w.shell("bash").run(w.Program+" doctor"), "Nothing is broken")
}

// underSudo returns a world whose agent runs as nobody, and a root shell on a terminal that belongs to the same user.
func underSudo(t *testing.T) (*world, *screen) {
	w := headless(t, virtualkey.Key{})
	w.agent.Kill()
	serve := w.asNobody(w.Command("hwagent", "serve"))
	w.Run("chown", "-hR", "nobody", "home/.tsh", "run", "tmp", "pcscd.comm")
	w.Check(os.Chmod(w.Path("home"), 0o755))
	w.agent = w.ServeCommand(serve)
	s := w.shell("bash")
	w.Check(s.TTY.Chown(nobody, nobody))
	return w, s
}

func TestRootIsAskedOnTheUsersTerminal(t *testing.T) {
	w, s := underSudo(t)
	s.press("log-in\r")
	s.await(testbed.PINPrompt)
	s.press("\x1a") // The agent has no permission to stop root's job.
	s.await("cancelled")
	s.await(shellPrompt)

	w.withPager() // It cannot inspect root's less either.
	s.press("{ " + untilPagerBlocks + "; log-in; } | pager\r")
	s.await("hwagent unlock")
	s.await("(END)")
	s.press("q")
	s.await(shellPrompt)

	s.press("log-in\r")
	s.answer(testbed.PINPrompt, testbed.PIN)
	s.await("arrived")
}

// su --pty does what sudo does with use_pty: it copies keystrokes to another terminal, which belongs to root.
func TestReasonIsShownBehindTerminalRelay(t *testing.T) {
	w, s := underSudo(t)
	s.press("su --pty --preserve-environment -c " + w.Path("bin/log-in") + "\r")
	s.await("su is relaying the terminal's input\r\n")
	s.await("hwagent unlock\r\n")
	s.await(shellPrompt)
	w.Lacks(s.shown.String(), testbed.PINPrompt)
}

func TestTerminalSaysThatPromptIsOnDesktop(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	w.Script("pinentry-gnome3", "exec "+w.Path("bin/pinentry"))
	w.User.Pauses()
	s := w.shell("bash", "DISPLAY=:77")
	s.press("log-in\r")
	s.await("hwagent: the PIN prompt is open on the desktop")
	s.await("hwagent unlock")
	w.runWithInput(0, testbed.PIN, "unlock")
	s.await("arrived")
	equal(t, "lines from the agent", strings.Count(s.shown.String(), "hwagent: "), 1)
}

// connectDirectly is the body of a ProxyCommand script that connects straight to the host.
const connectDirectly = `exec bash -c 'exec 3<>"/dev/tcp/$0/$1"; cat <&3 & exec cat >&3' "$@"`

// delayedProxyOption returns an ssh option for a ProxyCommand that creates the file "started", waits for the file "go",
// and then runs body.
func (w *world) delayedProxyOption(body string) string {
	return "-o 'ProxyCommand=" + w.Script("late", "touch started; "+untilExists("go")+"; "+body) + " %h %p'"
}

// The ssh whose input is the terminal starts first, but requests its signature last.
func TestPipeBetweenTwoSSHRunsSharesOnePrompt(t *testing.T) {
	for name, proxy := range map[string]string{"ssh asks": connectDirectly, "its tsh asks": "tsh ssh && " + connectDirectly} {
		t.Run(name, func(t *testing.T) {
			w := headless(t, virtualkey.Key{})
			s := w.shell("bash")
			s.press("DO='echo piped' log-in " + w.delayedProxyOption(proxy))
			s.press(" | { " + untilExists("started") + "; DO='tr a-z A-Z' log-in; }\r")
			w.Eventually("the second ssh is waiting", func() bool { return w.status().Waiting == 1 })
			w.Write(w.Path("go"), nil)
			s.await(testbed.PINPrompt)
			// A later request is told that the prompt is elsewhere. If the pipe's first ssh were told so too, it would have
			// happened by then.
			other := w.shell("bash")
			other.press("log-in\r")
			other.await("elsewhere")
			s.press(testbed.PIN + "\r")
			s.await("PIPED")
			w.Lacks(w.agent.Output.String(), "a prompt method failed")
			equal(t, "prompts", strings.Count(s.shown.String(), testbed.PINPrompt), 1)
			w.Lacks(s.shown.String(), "elsewhere")
		})
	}
}

func TestNoPromptInPipeFromSSHWithAnotherKey(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	w.Write(w.StartSSHD("plain").Authorized, ssh.MarshalAuthorizedKey(w.keygen("own", "ed25519")))
	s := w.shell("bash")
	s.press("ssh -F plain/ssh_config -i own -o IdentityAgent=none " + w.delayedProxyOption(connectDirectly) + " plain cat")
	s.press(" | { " + untilExists("started") + "; log-in; }\r")
	s.await("hwagent: waiting for another program")
	w.Write(w.Path("go"), nil)
	s.await("hwagent unlock")
	w.Lacks(s.shown.String(), testbed.PINPrompt)
}

// exitJobDuringPrompt runs a job that exits normally while the prompt is open, so that bash keeps the prompt's mode.
func (s *screen) exitJobDuringPrompt() {
	s.w.t.Helper()
	s.press("sh -c 'log-in & " + untilExists("go") + "; rm go; kill $!; exit 255'\r")
	s.await(testbed.PINPrompt)
	s.w.Write(s.w.Path("go"), nil)
	s.await("the prompt has closed;")
	s.w.Eventually("the request has ended", func() bool { return s.w.status().Waiting == 0 })
}

// The agent is still repairing the terminal's mode, and unlock sets a very similar one.
func TestUnlockAfterInterruptedPromptHidesPIN(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	s := w.shell("bash")
	s.exitJobDuringPrompt()
	s.press(w.Program + " unlock\r")
	// A first line that is not used gives the agent time to see the mode.
	s.answer("PIN of YubiKey 12345678: ", "\x1b")
	s.await("cursor or control key")
	s.answer("PIN of YubiKey 12345678: ", testbed.PIN)
	s.await("is unlocked")
	w.Lacks(s.shown.String(), testbed.PIN)
}

// After a command is killed by a signal, bash restores the mode that it saved earlier, which is the prompt's.
func TestTerminalModeIsRepairedAgainAfterCtrlC(t *testing.T) {
	w := headless(t, virtualkey.Key{})
	s := w.shell("bash")
	before := s.sttyMode()
	s.exitJobDuringPrompt()
	const untilRepaired = "until stty -a | grep -q -e -extproc; do sleep 0.05; done"
	s.press("sh -c '" + untilRepaired + "; sleep 0.2; echo repair\"\"ed; exec sleep 1000'\r")
	s.await("repaired")
	s.press("\x03")
	s.await(shellPrompt)
	s.run("sh -c '" + untilRepaired + "'")
	equal(t, "the terminal's mode", s.sttyMode(), before)
}
