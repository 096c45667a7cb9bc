//go:build linux

package testbed

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Target is a program that is built once, when it is first needed.
type Target struct {
	name, pkg string
	flags     func() []string

	once sync.Once
	err  error
}

var (
	// Agent is hwagent, with the race detector if this program has it.
	Agent = &Target{name: "checked/hwagent", pkg: "hwagent/cmd/hwagent", flags: raceFlag}
	// Shipped is hwagent as users get it.
	Shipped = &Target{name: "shipped/hwagent"}
	// TeleportAgent is Teleport's own agent, from its api module.
	TeleportAgent = &Target{name: "teleport-agent", pkg: "hwagent/test/cmd/teleport-agent", flags: pivFlag}

	tsh     = &Target{name: "tsh", pkg: "hwagent/test/cmd/tsh", flags: pivFlag}
	standin = &Target{name: "standin", pkg: "hwagent/test/cmd/standin", flags: func() []string { return nil }}
)

var binDir string

// pivFlag has Teleport's api module reach cards.
func pivFlag() []string { return []string{"-tags=piv"} }

func raceFlag() []string {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return []string{"-race"}
	}
	return nil
}

// Root returns the top of the source tree, in which tests and scripts run.
func Root() string {
	out, _ := exec.Command("go", "env", "GOMOD").Output()
	return filepath.Dir(strings.TrimSpace(string(out)))
}

// registerSources makes Go's test cache depend on the whole source tree. The cache does not see
// what `go build` reads in a child process, but it records each directory that a test lists.
var registerSources = sync.OnceFunc(func() {
	_ = filepath.WalkDir(Root(), func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return filepath.SkipDir
		}
		return err
	})
})

// Built returns the path of a target. $HWAGENT_TEST_BINARY replaces both hwagents.
// Where there is no Go, $HWAGENT_TEST_BUILT is a folder with the targets in it.
func (b *Bed) Built(t *Target) string {
	b.Helper()
	if given := os.Getenv("HWAGENT_TEST_BINARY"); given != "" && (t == Agent || t == Shipped) {
		return given
	}
	if t == Agent && raceFlag() == nil {
		t = Shipped
	}
	if folder := os.Getenv("HWAGENT_TEST_BUILT"); folder != "" {
		return filepath.Join(folder, t.name)
	}
	path := filepath.Join(binDir, t.name)
	t.once.Do(func() {
		registerSources()
		cmd := exec.Command(filepath.Join(Root(), "scripts", "build"), path)
		if t != Shipped {
			cmd = exec.Command("go", slices.Concat([]string{"build", "-o", path}, t.flags(), []string{t.pkg})...)
		}
		if out, err := cmd.CombinedOutput(); err != nil {
			t.err = fmt.Errorf("building %s: %w\n%s", t.name, err, out)
		}
	})
	b.Check(t.err)
	return path
}

// personal are the variables that lead from a caller to its person's desktop and agent.
var personal = []string{
	"DISPLAY", "WAYLAND_DISPLAY", "DBUS_SESSION_BUS_ADDRESS", "SSH_CONNECTION", "SSH_CLIENT", "SSH_TTY", "SSH_AUTH_SOCK",
}

// Main must wrap whatever uses a Bed. It returns what run does.
func Main(run func() int) int {
	// The agent looks for its caller's terminal and desktop, which are ours. Without
	// the terminal, this process still gets its Ctrl-C.
	if tty, err := os.Open("/dev/tty"); err == nil {
		signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP) // which a session's leader sends itself
		_ = unix.IoctlSetInt(int(tty.Fd()), unix.TIOCNOTTY, 0)
		tty.Close()
	}
	// A signal that we ignore, as under nohup, would be ignored by every program that a test starts. One that we catch is not.
	for _, s := range []os.Signal{syscall.SIGHUP, os.Interrupt} {
		if signal.Ignored(s) {
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
	private := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return slices.Contains(personal, name)
	})
	var err error
	if len(private) < len(os.Environ()) {
		err = syscall.Exec("/proc/self/exe", os.Args, private)
	} else if binDir, err = os.MkdirTemp("", "hwbin"); err == nil {
		defer os.RemoveAll(binDir)
		err = os.Chmod(binDir, 0o755) // some tests run a program as another user
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return run()
}

// A Script is the T of a program that is not a test.
type Script struct {
	mu       sync.Mutex
	cleanups []func()
	failed   atomic.Bool
}

// RunScript runs body, cleans up and exits, also on a failure or an interrupt.
func RunScript(body func(*Script)) {
	os.Exit(Main(func() int {
		s := new(Script)
		interrupts := make(chan os.Signal, 1)
		signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM)
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // clean up even if the reader has left
		go func() { s.Fatal((<-interrupts).String()) }()
		s.Part(func() { body(s) })
		return 0
	}))
}

// Part runs body, and then the cleanups that it added.
func (s *Script) Part(body func()) {
	s.mu.Lock()
	before := len(s.cleanups)
	s.mu.Unlock()
	body()
	s.cleanDownTo(before)
}

func (s *Script) cleanDownTo(n int) {
	s.mu.Lock()
	due := slices.Clone(s.cleanups[min(n, len(s.cleanups)):])
	s.cleanups = s.cleanups[:len(s.cleanups)-len(due)]
	s.mu.Unlock()
	for _, cleanup := range slices.Backward(due) {
		cleanup()
	}
}

// Helper implements T. A script prints no line numbers.
func (s *Script) Helper() {}

// Cleanup implements T.
func (s *Script) Cleanup(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, f)
}

// Failed implements T.
func (s *Script) Failed() bool { return s.failed.Load() }

// Log implements T.
func (s *Script) Log(message string) { fmt.Fprintln(os.Stderr, message) }

// Skip implements T. A script cannot do without a part.
func (s *Script) Skip(message string) { s.Fatal(message) }

// Fatal implements T.
func (s *Script) Fatal(message string) {
	if s.failed.Swap(true) {
		select {} // the first failure is cleaning up
	}
	s.Log("FAILED: " + message)
	s.cleanDownTo(0)
	os.RemoveAll(binDir)
	os.Exit(1)
}
