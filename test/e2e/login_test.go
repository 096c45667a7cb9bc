//go:build linux

package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"hwagent/internal/control"
	"hwagent/internal/platform/peer"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests cover the first login of the day, which must take only one PIN entry.

// setTshLoginSteps sets what the stand-in tsh asks for during a login, as words separated by spaces.
func (w *world) setTshLoginSteps(steps string) { w.Env = append(w.Env, "STANDIN_LOGIN="+steps) }

// answerPrompt waits for prompt on the terminal, and types a line.
func answerPrompt(s *testbed.Screen, prompt, typed string) {
	s.Await(prompt)
	s.Press(typed + "\r")
}

// answerLoginDialogs makes the user answer each dialog with the PIN, the password or the OTP code, whichever it asks
// for.
func (w *world) answerLoginDialogs() {
	w.User.Answers(func(d testbed.Dialog) (string, bool) {
		switch {
		case strings.Contains(d.Text, "password"):
			return testbed.Password, true
		case strings.Contains(d.Text, "OTP code"):
			return "123456", true
		}
		return testbed.PIN, true
	})
}

func TestFirstSSHOfTheDayTakesOnePIN(t *testing.T) {
	w, cluster := withExpiredLoginNoDialogs(t)
	w.setTshLoginSteps("password confirm code")
	s := w.scriptInTerminal("reach >out 2>err; echo status $?; tsh ls --format=json; echo then $?")
	s.Await("hwagent: your login to example.com has expired")
	answerPrompt(s, testbed.PINPrompt, "111111")
	s.Await("Wrong PIN. 2 tries left.")
	answerPrompt(s, testbed.PINPrompt, testbed.PIN)
	answerPrompt(s, "Enter password for Teleport user alice@example.com.\r\nPassword: ", testbed.Password)
	answerPrompt(s, "[y/N]: ", "yes")
	answerPrompt(s, "OTP code from a device: ", "123456")
	s.Await("hwagent: logged in to example.com as alice@example.com")
	s.Await("status 0")
	s.Await("then 0")
	w.Has(s.Shown.String(), "[y/N]: yes")
	w.Lacks(s.Shown.String(), testbed.PIN, testbed.Password, "PIV PIN")
	equal(t, "prompts for the PIN", strings.Count(s.Shown.String(), testbed.PINPrompt), 2)
	equal(t, "ssh's standard output and error", w.read(w.Path("out"))+w.read(w.Path("err")), "arrived\n")
	equal(t, "logins", cluster.Logins.Load(), 1)
	equal(t, "the terminal is in line mode", s.IsInLineMode(), true)
}

// After su, the terminal still belongs to the first user.
func TestLoginPromptsOnAnotherUsersTerminal(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	w.SkipWithout(os.Geteuid() == 0, "root, to give a terminal to another user")
	s := w.scriptInTerminal("echo whose; read -r _; reach")
	s.Await("whose")
	w.Check(s.TTY.Chown(nobody, nobody))
	s.Press("\r")
	answerPrompt(s, testbed.PINPrompt, testbed.PIN)
	s.Await("arrived")
	w.Lacks(s.Shown.String(), testbed.PIN)
}

func TestOneLoginServesBothEndsOfAPipe(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	s := w.scriptInTerminal("reach >first | reach </dev/tty; cat first; echo all done")
	answerPrompt(s, testbed.PINPrompt, testbed.PIN)
	s.Await("all done")
	equal(t, "successful ssh runs", strings.Count(s.Shown.String(), "arrived"), 2)
}

func TestNewTTLCountsFromPINEntry(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.Login(w.key, testbed.Login{Valid: -time.Hour}) // The previous login allowed no caching.
	w.setTshLoginSteps("password")
	s := w.scriptInTerminal(w.Program + " login; echo status $?")
	s.Await("Enter password")
	asked := time.Now()
	equal(t, "seconds of PIN caching before the login has succeeded", w.pinSecondsLeft(), 0)
	time.Sleep(3 * time.Second)
	s.Press(testbed.Password + "\r")
	s.Await("status 0")
	most := int((ttl - time.Since(asked)).Seconds()) + 1
	if left := w.pinSecondsLeft(); left > most || left < most-300 {
		t.Fatalf("the PIN is kept for %d s, want up to %d", left, most)
	}
}

func (w *world) pinSecondsLeft() int {
	w.t.Helper()
	status, err := control.Client(w.SSHSocket).Status(w.t.Context())
	w.Check(err)
	return status.Cards[0].PINSecondsLeft
}

func TestLoginWithoutPINCachingTakesOnePIN(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{}, 0)
	cluster.Node("", "node", 3022)
	cluster.Login("", -time.Hour)
	w.awaitCluster("edge")
	start := time.Now()
	w.ssh("node.example.com", "true")
	w.promptsInGrace(1, start)
	equal(t, "seconds of PIN caching", w.pinSecondsLeft(), 0)
}

func TestWipeDuringLoginDiscardsItsPIN(t *testing.T) {
	for name, wipe := range map[string]func(*world){
		"a lock":    func(w *world) { w.Run("hwagent", "lock") },
		"a restart": func(w *world) { w.restartWithoutPinentry() },
	} {
		t.Run(name, func(t *testing.T) {
			w, _ := withExpiredLogin(t, virtualkey.Key{})
			w.setTshLoginSteps("password")
			s := w.scriptInTerminal(w.Program + " login; echo status $?")
			s.Await("Enter password")
			wipe(w)
			s.Press(testbed.Password + "\r")
			s.Await("will ask for the PIN once more")
			s.Await("status 0")
			equal(t, "seconds of PIN caching", w.pinSecondsLeft(), 0)
		})
	}
}

func TestScriptsAskpassIsNotAskedForPIN(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	w.Env = append(w.Env, "SSH_ASKPASS_REQUIRE=force", "SSH_ASKPASS="+w.Script("askpass", "echo hunter2"))
	w.sshFails("cannot show a prompt", "-oBatchMode=no", "node.example.com", "true")
	equal(t, "tries left", w.card.Tries(), 3)
}

func TestOutputAfterPromptKeepsInputHidden(t *testing.T) {
	w, _ := withExpiredLogin(t, keyWithoutPIN)
	w.replaceTsh(`echo 'Enter a code:'; stty -echo; ` + untilExists("go") + `; echo a warning; read -r code; echo "got ${#code}"`)
	s := w.scriptInTerminal(w.Program + " login")
	s.Await("Enter a code: ")
	w.Write(w.Path("go"), nil)
	answerPrompt(s, "a warning ", "246810")
	s.Await("got 6")
	w.Lacks(s.Shown.String(), "246810")
}

func TestTerminalIsRestoredIfSSHExitsDuringLoginPrompt(t *testing.T) {
	for _, shell := range []string{"bash", "dash"} {
		t.Run(shell, func(t *testing.T) {
			w, _ := withExpiredLoginNoDialogs(t)
			s := w.shell(shell)
			before := s.sttyMode()
			s.press("sh -c 'reach & " + untilExists("go") + "; kill $!'\r")
			s.await(testbed.PINPrompt)
			w.Write(w.Path("go"), nil)
			s.await("what you typed was discarded")
			w.Eventually("a command sees the original terminal mode", func() bool {
				s.press("sleep 0.3; stty -g >mode; echo mode is $((1 + 1))\r")
				s.await("mode is 2")
				return strings.HasPrefix(w.read(w.Path("mode")), before)
			})
		})
	}
}

// After an interrupted prompt, its process keeps removing the prompt's mode from the terminal. The next prompt sets the
// same mode, which must be left alone.
func TestPromptAfterInterruptedPromptHidesPIN(t *testing.T) {
	prompters := map[string]func(*testbed.Teleport){
		"the agent": func(cluster *testbed.Teleport) { cluster.Login("", 0) },
		"a login":   func(cluster *testbed.Teleport) { cluster.Login("", -time.Hour) },
	}
	for _, pair := range [][2]string{{"the agent", "a login"}, {"a login", "a login"}, {"a login", "the agent"}} {
		t.Run(pair[0]+", then "+pair[1], func(t *testing.T) {
			w, cluster := withExpiredLoginNoDialogs(t)
			s := w.shell("bash")
			prompters[pair[0]](cluster)
			s.press("sh -c 'reach & " + untilExists("go") + "; kill $!'\r")
			s.await(testbed.PINPrompt)
			w.Write(w.Path("go"), nil)
			s.await("what you typed was discarded")

			prompters[pair[1]](cluster)
			s.press("sh -c 'until stty -a | grep -q -e -extproc; do sleep 0.05; done; reach'\r")
			s.await(testbed.PINPrompt)
			time.Sleep(500 * time.Millisecond) // Leave time for a wrong repair of the mode.
			s.press(testbed.PIN + "\r")
			s.await("arrived")
			w.Lacks(s.shown.String(), testbed.PIN)
		})
	}
}

func TestNoTshPromptOnTerminalThatAnotherProgramReads(t *testing.T) {
	t.Run("with a dialog", func(t *testing.T) {
		w, _ := withExpiredLogin(t, virtualkey.Key{})
		w.setTshLoginSteps("password")
		w.answerLoginDialogs()
		w.Env = append(w.Env, "DISPLAY=:77") // The stand-in pinentry opens no window there.
		s := w.scriptInTerminal("cat | reach")
		s.Await("arrived")
		w.Lacks(s.Shown.String(), "Enter password")
	})
	t.Run("without a dialog", func(t *testing.T) {
		w, _ := withExpiredLogin(t, virtualkey.Key{})
		w.agent.Kill() // Without the agent, tsh's own PIN prompt is passed on.
		s := w.scriptInTerminal("cat | " + w.Program + " login")
		s.Await("another program is reading from it")
		w.Lacks(s.Shown.String(), "PIV PIN")
	})
}

func TestPINIsSentOnceAndOnlyToPINPrompt(t *testing.T) {
	t.Run("a second prompt", func(t *testing.T) {
		w, _ := withExpiredLogin(t, virtualkey.Key{})
		w.setTshLoginSteps("pin")
		s := w.scriptInTerminal(w.Program + " login; echo status $?")
		answerPrompt(s, "Enter your YubiKey PIV PIN [blank to use default PIN]: ", "mine")
		s.Await("an answer of 4 bytes")
		w.prompts(1)
	})
	t.Run("a user name that imitates the PIN prompt", func(t *testing.T) {
		w, _ := withExpiredLogin(t, keyWithoutPIN)
		w.setTshLoginSteps("password")
		w.Env = append(w.Env, "STANDIN_NAME=x\nEnter your YubiKey PIV PIN [blank to use default PIN]")
		s := w.scriptInTerminal(w.Program + " login; echo status $?")
		answerPrompt(s, "Enter your Teleport password.\r\nPassword: ", testbed.Password)
		w.Lacks(s.Shown.String(), "PIV PIN")
		s.Await("status 0")
		w.prompts(0)
	})
	for _, name := range []string{"alice", "PIV PIN"} {
		t.Run("a script that gives the PIN as the password of "+name, func(t *testing.T) {
			w, _ := withExpiredLogin(t, virtualkey.Key{})
			w.setTshLoginSteps("password")
			w.Env = append(w.Env, "STANDIN_NAME="+name)
			w.Lacks(w.exits(1, "you entered your PIN", "hwagent", "login"), "invalid credentials")
		})
	}
	t.Run("a security key with the same PIN", func(t *testing.T) {
		w, _ := withExpiredLogin(t, virtualkey.Key{})
		w.replaceTsh(`echo 'Enter your YubiKey PIV PIN [blank to use default PIN]:'; stty -echo; read -r pin; ` +
			`echo 'Enter your security key PIN:'; read -r pin; echo "got ${#pin}"`)
		w.Has(w.Run("hwagent", "login"), "got 8")
	})
	t.Run("a second card that tsh might choose", func(t *testing.T) {
		w, _ := withExpiredLogin(t, virtualkey.Key{})
		w.NewCard(testbed.USB2, virtualkey.Config{Serial: 2})
		w.Eventually("the agent knows both cards", func() bool { return strings.Count(w.Run("hwagent", "status"), "firmware") == 2 })
		w.replaceTsh(`echo 'Enter your YubiKey PIV PIN [blank to use default PIN]:'; stty -echo; read -r pin`)
		w.sshFails("tsh needs a terminal for its prompt", "node.example.com", "true")
		w.scriptInTerminal(w.Program + " login").Await("default PIN]: ")
		w.prompts(0)
	})
}

func TestScriptsWrongPINCostsOneTryAndNeverReachesTsh(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.User.Types("111111")
	w.exits(1, "rejected", "hwagent", "login")
	w.exits(1, "rejected", "hwagent", "login")
	equal(t, "tries left", w.card.Tries(), 2)
}

func TestLoginSpendsLastTryOnlyAfterWarning(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	s := w.scriptInTerminal(w.Program + " login; echo status $?")
	s.Await(testbed.PINPrompt)
	w.runWithInput(1, "111111\n", "unlock")
	w.runWithInput(1, "222222\n", "unlock")
	s.Press("333333\r")
	s.Await("LAST TRY")
	equal(t, "tries left", w.card.Tries(), 1)
	answerPrompt(s, testbed.PINPrompt, testbed.PIN)
	s.Await("status 0")
}

func TestUnpluggingCardEndsLogin(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	s := w.scriptInTerminal("reach; echo status $?")
	s.Await(testbed.PINPrompt)
	w.PCSC.Unplug(testbed.USB1)
	w.Check(unix.IoctlSetWinsize(int(s.TTY.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: 10, Col: 50}))
	s.Press(testbed.PIN + "\r")
	s.Await("not logged in to example.com")
	s.Await("status 255")
	w.Lacks(s.Shown.String(), testbed.PIN)
	equal(t, "the terminal is in line mode", s.IsInLineMode(), true)
}

func TestSSHWithoutTerminalLogsInWithDialogs(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.setTshLoginSteps("password code")
	w.answerLoginDialogs()
	w.Run("git", "init", "-q", "--bare", "repository")
	w.Run("git", "-c", "core.sshCommand=ssh -F "+w.sshConfig(), "ls-remote", "node.example.com:"+w.Path("repository"))
	w.prompts(3)
	for _, d := range w.User.Dialogs() {
		w.Has(d.Text, "Log in to example.com", "Command: git -c", "For: SSH login to node.example.com as "+testbed.Account())
	}
}

func TestSecurityKeyTapClosesOTPPrompt(t *testing.T) {
	w, _ := withExpiredLogin(t, keyWithoutPIN)
	w.setTshLoginSteps("tap")
	w.User.Pauses()
	ssh := w.Start(w.Command(w.Path("bin/reach")))
	d := w.awaitPrompt(1)
	w.Has(d.Text, "Tap any security key")
	w.Write(w.Path("tapped"), nil)
	w.awaitClosed(d)
	equal(t, "exit status", ssh.Status(), 0)
	w.prompts(1)
}

func TestDismissedLoginIsNotRetriedUntilUserActs(t *testing.T) {
	for name, c := range map[string]struct {
		key           virtualkey.Key
		interruptions func(*world) int
	}{
		"a dialog":      {virtualkey.Key{}, func(w *world) int { return len(w.User.Dialogs()) }},
		"a browser tab": {keyWithoutPIN, func(w *world) int { return len(w.read(w.Path("tabs"))) }},
	} {
		t.Run(name, func(t *testing.T) {
			w, cluster := withExpiredLogin(t, c.key)
			w.setTshLoginSteps("browser")
			w.Script("browser", "printf x >>tabs; test -e signs-in")
			w.User.Cancels()
			w.sshFails("run: hwagent login", "node.example.com", "true")
			w.Has(w.sshFails("the last login was dismissed", "node.example.com", "true"), "run: hwagent login")
			equal(t, "interruptions", c.interruptions(w), 1)
			dismissals := w.read(w.Path("home/.ssh/hwagent.d/logins/" + testbed.Proxy + ".dismissed"))
			w.Lacks(dismissals, "node.example.com") // A command line can contain secrets.

			w.User.Types(testbed.PIN)
			w.Write(w.Path("signs-in"), nil)
			w.Run("hwagent", "login")
			cluster.Login("", -time.Hour)
			w.ssh("node.example.com", "true")
			equal(t, "interruptions after the next expiry", c.interruptions(w), 3)
		})
	}
}

func TestFailureWithoutPromptIsNotADismissal(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	address := testbed.AddressFile(w.Path("home"), testbed.Proxy)
	w.Write(address, []byte("127.0.0.1:0"))
	w.sshFails("connection refused", "node.example.com", "true")
	w.Write(address, []byte(cluster.Addr))
	w.Check(w.SSH().Lock([]byte("x")))
	w.sshFails("the agent is locked", "node.example.com", "true")
	w.Check(w.SSH().Unlock([]byte("x")))
	w.ssh("node.example.com", "true")
}

func TestLoginOutlivesSSHWithShortConnectTimeout(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	reply := w.User.Pauses()
	s := w.scriptInTerminal("reach -o ConnectTimeout=8 2>&1 | cat; echo all done")
	w.awaitPrompt(1)
	s.Await("finish the login at its prompt, or run: hwagent login")
	s.Await("all done")
	reply <- true
	equal(t, "the next ssh", strings.HasSuffix(w.Run(w.Path("bin/reach")), "arrived\n"), true)
	equal(t, "logins", cluster.Logins.Load(), 1)
	w.prompts(1)
}

func TestNoTerminalLoginIfSSHWouldNotWait(t *testing.T) {
	w, _ := withExpiredLoginNoDialogs(t)
	w.replaceTsh("touch started")
	for option, why := range map[string]string{"ConnectTimeout=30": "gives a login only 30s", "BatchMode=yes": "ssh runs in BatchMode"} {
		s := w.scriptInTerminal("reach -o " + option + "; echo status $?")
		s.Await(why)
		s.Await("run: hwagent login --proxy=proxy.example.com:443")
		s.Await("status 255")
	}
	equal(t, "tsh has started", exists(w.Path("started")), false)
}

func TestLoginPassesArgumentsToTshOrRepeatsLastLogin(t *testing.T) {
	w := newWorld(t).withCard(virtualkey.Config{})
	w.key = w.NewKey(w.card, 0x9e, virtualkey.Key{})
	w.StartTeleport(w.key, testbed.Login{TTL: ttl})
	w.serve()
	w.exits(1, "hwagent login --proxy=", "hwagent", "login")
	w.Has(w.Run("hwagent", "login", "--proxy", testbed.Proxy, "--user=bob"), "Logged in as: bob")
	w.Check(w.sign(ttl))
	w.Has(w.Run("hwagent", "login"), "Logged in as: bob") // Like tsh, it only shows a login that is still valid.
	w.prompts(1)

	w.Run("hwagent", "ssh-config", "--install")
	w.Run("tsh", "logout")
	w.Has(w.Run("hwagent", "login"), "Logged in as: bob")
	w.prompts(2) // The cached PIN is never given to tsh.
}

func TestLoginWithClosedOutputStillCachesPIN(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.Run("sh", "-c", w.Program+" login | true")
	equal(t, "the PIN is cached", w.pinSecondsLeft() > 0, true)
}

func TestSelectingALeafTakesOnePIN(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.Login("", 0)
	w.Run("hwagent", "login", "edge")
	equal(t, "logins", cluster.Logins.Load(), 1)
	w.Check(w.sign(ttl))
	w.prompts(1)
}

func TestTshThatHoldsCardGetsPINFromUser(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.Run("hwagent", "status") // This makes the agent read the card.
	w.PCSC.Hold(testbed.USB1)
	w.replaceTsh(`echo 'Enter your YubiKey PIV PIN:'; stty -echo; read -r pin; echo "got $pin"`)
	s := w.scriptInTerminal(w.Program + " login edge")
	answerPrompt(s, "PIV PIN: ", "mine")
	s.Await("got mine")
	w.prompts(0)
}

func TestTshPINPromptIsPassedOnWithoutAgent(t *testing.T) {
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.agent.Kill()
	s := w.scriptInTerminal(w.Program + " login; echo status $?")
	answerPrompt(s, "default PIN]: ", testbed.PIN)
	s.Await("status 0")
}

func TestLoginKeepsPINOnlyInLockedMemory(t *testing.T) {
	const wrongPIN = "W9v%x1Lq"
	w, _ := withExpiredLogin(t, virtualkey.Key{})
	w.agent.Kill()
	w.agent = w.ServeCommand(w.inspectableAgent())
	w.setTshLoginSteps("password")
	s := w.InTerminal(w.Inspectable(w.Command("hwagent", "login")))
	answerPrompt(s, testbed.PINPrompt, wrongPIN)
	answerPrompt(s, testbed.PINPrompt, testbed.PIN)
	s.Await("Enter password")
	pid := s.Process.Process.Pid
	equal(t, "wrong PINs in the command", w.countInMemory(pid, wrongPIN), 0)
	equal(t, "PINs in the command", w.countInMemory(pid, testbed.PIN), 1)
	equal(t, "PINs in the command's locked pages", w.countInLockedMemory(pid, testbed.PIN), 1)
	for _, p := range peer.All() {
		equal(t, "the PIN is in the arguments or variables of "+p.Name(),
			p.Getenv("HOME") == w.Path("home") && strings.Contains(strings.Join(slices.Concat(p.Args, peer.Environ(p.PID)), " "), testbed.PIN), false)
	}
	s.Press(testbed.Password + "\r")
	equal(t, "exit status", s.Status(), 0)
	w.Has(w.Run("hwagent", "status"), "PIN cached")
	equal(t, "PINs in the agent", w.countInMemory(w.agent.Process.Pid, testbed.PIN, wrongPIN), 0)
	w.exits(1, "", "grep", "-rqF", "--devices=skip", testbed.PIN, w.Path("home"), w.Path("tmp"), w.Path("run"))
}
