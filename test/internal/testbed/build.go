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
	// Shipped is hwagent, built as for a release.
	Shipped = &Target{name: "shipped/hwagent"}
	// TeleportAgent is Teleport's own agent, from its api module.
	TeleportAgent = &Target{name: "teleport-agent", pkg: "hwagent/test/cmd/teleport-agent", flags: pivFlag}

	tsh     = &Target{name: "tsh", pkg: "hwagent/test/cmd/tsh", flags: pivFlag}
	standin = &Target{name: "standin", pkg: "hwagent/test/cmd/standin", flags: func() []string { return nil }}
)

var binDir string

// pivFlag enables card support in Teleport's api module.
func pivFlag() []string { return []string{"-tags=piv"} }

// raceFlag returns the -race flag if this program was built with it.
func raceFlag() []string {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return []string{"-race"}
	}
	return nil
}

// Root returns the root of the source tree. The working directory must be inside it.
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

// Built builds a target if needed, and returns its path. $HWAGENT_TEST_BINARY replaces both Agent and Shipped. On a
// machine without Go, $HWAGENT_TEST_BUILT names a folder with prebuilt targets.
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

// sessionVariables are the environment variables through which the agent finds a caller's desktop and ssh-agent.
var sessionVariables = []string{
	"DISPLAY", "WAYLAND_DISPLAY", "DBUS_SESSION_BUS_ADDRESS", "SSH_CONNECTION", "SSH_CLIENT", "SSH_TTY", "SSH_AUTH_SOCK",
}

// Main calls run, detached from the developer's terminal and desktop, and returns its result. It must wrap all code
// that uses a Bed.
func Main(run func() int) int {
	// The agent looks for its caller's terminal and desktop, and would find the developer's. So give up the controlling
	// terminal. This process still receives its Ctrl-C.
	if tty, err := os.Open("/dev/tty"); err == nil {
		signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP) // TIOCNOTTY sends SIGHUP if we lead the session.
		_ = unix.IoctlSetInt(int(tty.Fd()), unix.TIOCNOTTY, 0)
		tty.Close()
	}
	// An ignored signal, as under nohup, would also be ignored by every program that a test starts. Catch it instead,
	// because handlers are not inherited.
	for _, s := range []os.Signal{syscall.SIGHUP, os.Interrupt} {
		if signal.Ignored(s) {
			signal.Notify(make(chan os.Signal, 1), s)
		}
	}
	cleanEnv := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return slices.Contains(sessionVariables, name)
	})
	var err error
	if len(cleanEnv) < len(os.Environ()) {
		err = syscall.Exec("/proc/self/exe", os.Args, cleanEnv)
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

// A Script implements T for a program that is not a test, such as the demo or the benchmark.
type Script struct {
	mu       sync.Mutex
	cleanups []func()
	failed   atomic.Bool
}

// RunScript runs body, runs the cleanups and exits. It also cleans up after a failure or an interrupt.
func RunScript(body func(*Script)) {
	os.Exit(Main(func() int {
		s := new(Script)
		interrupts := make(chan os.Signal, 1)
		signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM)
		signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // Clean up even if the output pipe is closed.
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
	s.runCleanupsAfter(before)
}

// runCleanupsAfter runs and removes all cleanups but the first n, in reverse order.
func (s *Script) runCleanupsAfter(n int) {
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

// Skip implements T. It fails the script, because a script cannot skip a step.
func (s *Script) Skip(message string) { s.Fatal(message) }

// Fatal implements T.
func (s *Script) Fatal(message string) {
	if s.failed.Swap(true) {
		select {} // The first failure is already cleaning up, and will exit.
	}
	s.Log("FAILED: " + message)
	s.runCleanupsAfter(0)
	os.RemoveAll(binDir)
	os.Exit(1)
}
