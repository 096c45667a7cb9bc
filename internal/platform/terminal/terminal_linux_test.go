package terminal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"hwagent/internal/platform/peer"
)

// testTimeout only keeps a broken test from hanging.
const testTimeout = 45 * time.Second

// A pty is a real pseudo-terminal. The test types into its master side, and reads the screen from there.
type pty struct {
	t              *testing.T
	master, device *os.File
	shown          []byte
	seen           int

	// While stall is locked, a prompt makes no checks, as if the machine were busy.
	stall sync.Mutex
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newPTY(t *testing.T) *pty {
	fd, err := openDevice("/dev/ptmx")
	check(t, err)
	p := &pty{t: t, master: os.NewFile(uintptr(fd), "ptmx")}
	t.Cleanup(func() { p.master.Close() })
	check(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	check(t, err)
	p.device, err = os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	check(t, err)
	t.Cleanup(func() { p.device.Close() })
	return p
}

// start runs a program with the pty as its controlling terminal.
func (p *pty) start(name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(p.t.Context(), name, args...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "PS1=ready$ ", "TERM=xterm", "HISTFILE=/dev/null"}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = p.device, p.device, p.device
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	check(p.t, cmd.Start())
	p.t.Cleanup(func() { _ = cmd.Wait() })
	return cmd
}

func (p *pty) press(keys string) {
	_, err := p.master.WriteString(keys)
	check(p.t, err)
}

// await reads the screen until text has appeared, after what was last awaited.
func (p *pty) await(text string) {
	p.t.Helper()
	check(p.t, p.master.SetReadDeadline(time.Now().Add(testTimeout)))
	for !bytes.Contains(p.shown[p.seen:], []byte(text)) {
		more := make([]byte, 4096)
		n, err := p.master.Read(more)
		if err != nil {
			p.t.Fatalf("no %q in %q: %v", text, p.shown, err)
		}
		p.shown = append(p.shown, more[:n]...)
	}
	p.seen += bytes.Index(p.shown[p.seen:], []byte(text)) + len(text)
}

// awaitRead waits until some reader has taken all keys. The poll has the kernel deliver them first.
func (p *pty) awaitRead() {
	fd := p.device.Fd()
	p.eventually("the keys are read", func() bool {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		queued, err := unix.IoctlGetInt(int(fd), unix.TIOCINQ)
		return err == nil && queued == 0
	})
}

func (p *pty) eventually(what string, holds func() bool) {
	p.t.Helper()
	for start := time.Now(); !holds(); time.Sleep(time.Millisecond) {
		if time.Since(start) > testTimeout {
			p.t.Fatal("timed out waiting until " + what)
		}
	}
}

// ask opens a prompt. If the prompt is aborted, it discards keys until finish is called.
func (p *pty) ask(ctx context.Context, caller int) (finish func() (string, error)) {
	terminal, err := Of(caller)
	check(p.t, err)
	check(p.t, terminal.Claim())
	resume, done := make(chan time.Time), make(chan struct{})
	terminal.after = func(d time.Duration) <-chan time.Time {
		if d == StopTime {
			return resume
		}
		p.stall.Lock()
		defer p.stall.Unlock()
		return time.After(d)
	}
	var answer string
	go func() {
		defer close(done)
		defer terminal.Close()
		secret, askErr := terminal.Secret(ctx, "A question\nPIN: ")
		err = askErr
		if err == nil {
			answer = strings.Clone(secret.String())
			secret.Destroy()
		}
	}()
	p.await("A question")
	return func() (string, error) {
		close(resume)
		<-done
		return answer, err
	}
}

func TestNoKeyReachesTheShellOfACallerThatEnds(t *testing.T) {
	for _, shell := range [][]string{{"dash", "-i"}, {"bash", "--norc", "-i"}} {
		// ssh's ConnectTimeout ends it with a status, and bash then keeps the terminal's mode.
		for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGALRM} {
			t.Run(fmt.Sprint(shell[0], ", ", signal), func(t *testing.T) {
				p := newPTY(t)
				p.start(shell[0], shell[1:]...)
				p.await("ready$ ")
				p.press(`sh -c 'trap "exit 255" ALRM; echo pid $$ i""s; while :; do sleep 1 & wait; done'` + "\r")
				p.await(" is")
				caller, err := strconv.Atoi(string(regexp.MustCompile(`pid (\d+)`).FindSubmatch(p.shown)[1]))
				check(t, err)

				p.stall.Lock()
				finish := p.ask(t.Context(), caller)
				p.press("k7Qz")
				check(t, syscall.Kill(caller, signal))
				p.await("ready$ ")
				p.stall.Unlock()
				p.await("STOP TYPING")
				for _, key := range "w2X\r" {
					p.press(string(key))
					p.awaitRead()
				}
				if _, err := finish(); !errors.Is(err, ErrLeft) {
					t.Errorf("got %v", err)
				}
				p.press("echo ne''xt\r")
				p.await("next\r\n")
				if regexp.MustCompile(`k7|Qz|w2|2X|X\b|not found`).Match(p.shown) {
					t.Errorf("the shell has got keys: %q", p.shown)
				}
			})
		}
	}
}

func TestNoKeyReachesAProgramThatBeginsToRead(t *testing.T) {
	p := newPTY(t)
	trigger := filepath.Join(t.TempDir(), "go")
	caller := p.start("sh", "-c", `until test -e "$0"; do sleep 0.01; done; read line; echo "got <$line>"`, trigger)
	p.stall.Lock()
	finish := p.ask(t.Context(), caller.Process.Pid)
	p.press("k7Qz")
	check(t, os.WriteFile(trigger, nil, 0o600))
	reader := jobProcess{Process: peer.Describe(caller.Process.Pid)}
	p.eventually("it reads", func() bool { return slices.Contains(peer.WaitChannels(reader.PID), "n_tty_read") })
	p.stall.Unlock()
	p.await("STOP TYPING")
	p.press("w2X\r")
	p.awaitRead()
	if _, err := finish(); !errors.Is(err, ErrContended) {
		t.Errorf("got %v", err)
	}
	p.press("next\r")
	p.await("got <next>")
}

// Newer versions of less poll the keyboard, which shows as no read.
func TestClaimAllowsOnlyAPagerThatWaitsForInput(t *testing.T) {
	for viewer, want := range map[string]error{"less cat": nil, "less sleep 1000": ErrContended, "fzf cat": ErrContended} {
		p := newPTY(t)
		caller := p.start("bash", "-c", "stty -icanon -echo; sleep 1000 | exec -a "+viewer).Process.Pid
		t.Cleanup(func() { _ = syscall.Kill(-caller, syscall.SIGKILL) })
		p.eventually("the viewer sleeps", func() bool {
			return slices.ContainsFunc(peer.InGroup(caller), func(process peer.Process) bool {
				where := strings.Join(peer.WaitChannels(process.PID), "")
				return process.Is("less", "fzf") && (strings.Contains(where, "pipe") || strings.Contains(where, "sleep"))
			})
		})
		terminal, err := Of(caller)
		check(t, err)
		if err := terminal.Claim(); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", viewer, err, want)
		}
		terminal.Close()
	}
}

func TestKeysAreDiscardedAfterAnAbortedPrompt(t *testing.T) {
	p := newPTY(t)
	caller := p.start("sleep", "1000")
	if isSameDeviceFor(-1, p.device.Name()) {
		t.Error("a process whose devices cannot be seen is assumed to share them")
	}
	ctx, cancel := context.WithCancel(t.Context())
	finish := p.ask(ctx, caller.Process.Pid)
	p.press("1234")
	p.awaitRead()
	cancel()
	p.await("STOP TYPING")
	p.press("5678\r")
	p.awaitRead()
	_, err := finish()
	p.press("next\r")
	if line := p.readLine(); line != "next" || !errors.Is(err, context.Canceled) {
		t.Errorf("the next reader gets %q, after %v", line, err)
	}
}

// readLine returns the line that a program would read in canonical mode.
func (p *pty) readLine() string {
	line := make([]byte, maxLine+1)
	n, err := p.device.Read(line)
	check(p.t, err)
	return strings.TrimSuffix(string(line[:n]), "\n")
}

func TestControlKeysInALine(t *testing.T) {
	p := newPTY(t)
	caller := p.start("sleep", "1000")
	for keys, want := range map[string]string{
		"\x1b[A\x1b[3~\x1bOB246810\r":   "246810",
		"\x1b[1;5D246810\r":             "246810",
		"\x1b[[A246810\r135790\r":       "135790", // F1 on Linux's console
		"\x1b[A\x7f1x246810\r135790\r":  "135790", // half a cursor key
		"24681x\b0\r":                   "246810",
		"2468\x1b[D\r135790\r":          "135790",
		"24\t6810\r\x1b\r135790\r":      "135790",
		strings.Repeat("1", 300) + "\r": strings.Repeat("1", maxSecret),
	} {
		finish := p.ask(t.Context(), caller.Process.Pid)
		p.press(keys)
		if got, err := finish(); got != want || err != nil {
			t.Errorf("%q: got %q, %v", keys, got, err)
		}
	}
}

func TestAPINThatIsTypedAtAConfirmationIsNotShown(t *testing.T) {
	p := newPTY(t)
	terminal := p.open()
	for _, c := range []struct{ keys, shown string }{{"Yes", "Yes"}, {"n", "n"}, {"y24680", "******"}} {
		agreed := make(chan bool, 1)
		go func() {
			yes, _ := terminal.Confirm(t.Context(), "Allow?")
			agreed <- yes
		}()
		p.await("[y/N] ")
		from := p.seen
		p.press(c.keys + "\r")
		p.await("\r\n")
		if shown := string(p.shown[from:p.seen]); !strings.HasSuffix(shown, c.shown+"\r\n") {
			t.Errorf("%s is shown as %q", c.keys, shown)
		}
		if got := <-agreed; got != (c.keys == "Yes") {
			t.Errorf("%s agrees: %v", c.keys, got)
		}
	}
}

// A signal would interrupt the read, and let in a shell whose read is queued behind it. SIGCHLD goes to
// the thread that started the child, which may be the keyReader's by then.
func TestSignalsDoNotInterruptTheKeyReader(t *testing.T) {
	p := newPTY(t)
	terminal := p.open()
	reader, err := terminal.startKeyReader(func([]byte) bool { return true })
	check(t, err)
	defer reader.stop()
	status, err := os.ReadFile(fmt.Sprintf("/proc/self/task/%d/status", reader.thread))
	check(t, err)
	blocked, err := strconv.ParseUint(string(regexp.MustCompile(`SigBlk:\s*(\w+)`).FindSubmatch(status)[1]), 16, 64)
	check(t, err)
	for _, signal := range []unix.Signal{unix.SIGCHLD, unix.SIGHUP, unix.SIGTERM, unix.SIGTTIN} {
		if blocked&(1<<(signal-1)) == 0 {
			t.Errorf("%s can end the read", unix.SignalName(signal))
		}
	}
}
