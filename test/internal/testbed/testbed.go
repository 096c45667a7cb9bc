//go:build linux

// Package testbed builds an isolated environment for the tests, the demo and the benchmark: a pcscd, virtual keys, a
// tsh home, an sshd and the hwagent binary. Nothing in it reaches a real card, home, desktop or agent socket.
package testbed

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
)

// Timeout limits the wait for anything that should happen at once. It only keeps a broken run from hanging, and no test
// measures speed against it.
const Timeout = 45 * time.Second

// T is the part of testing.T that a Bed needs. Programs that are not tests use a Script.
type T interface {
	Helper()
	Cleanup(func())
	Failed() bool
	Log(string)
	Fatal(string)
	Skip(string)
}

// A Bed is one isolated test environment.
type Bed struct {
	T
	Dir      string
	Env      []string // the environment of every program that the Bed starts
	Program  string   // the hwagent that Serve and Run start
	OtherSSH string   // the path to run for "ssh", or empty for the one in PATH
	User     *User
	PCSC     *PCSC

	TshHome, SSHSocket, AgentDir string

	authority ssh.Signer // the user CA of logins and servers that belong to no Teleport
}

// New creates a Bed. It does not start pcscd or the agent.
func New(t T) *Bed {
	t.Helper()
	dir, err := os.MkdirTemp("", "hw") // The name is short, because socket paths have a length limit.
	if err != nil {
		t.Fatal(err.Error())
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	b := &Bed{T: t, Dir: dir, authority: NewSSHSigner()}
	b.TshHome = b.Path("home/.tsh")
	b.SSHSocket = b.Path("run/hwagent/ssh.sock")
	b.AgentDir = b.Path("tmp/.Teleport-PIV")
	for _, name := range []string{"home/.ssh", "run", "tmp", "bin"} {
		b.Check(os.MkdirAll(b.Path(name), 0o700))
	}
	b.Program = b.Built(Agent)
	b.Check(os.Symlink(b.Built(standin), b.Path("bin/pinentry")))
	b.Env = []string{
		"PATH=" + os.Getenv("PATH") + ":/usr/sbin", "HOME=" + b.Path("home"), "TMPDIR=" + b.Path("tmp"), "XDG_RUNTIME_DIR=" + b.Path("run"),
		"PCSCLITE_CSOCK_NAME=" + b.Path("pcscd.comm"), "SSH_AUTH_SOCK=" + b.SSHSocket,
		"DBUS_SYSTEM_BUS_ADDRESS=unix:path=" + b.Path("system-bus"), "SHELL=/bin/sh", "LC_ALL=C.UTF-8",
		"LD_LIBRARY_PATH=" + os.Getenv("LD_LIBRARY_PATH"), "GORACE=atexit_sleep_ms=0 halt_on_error=1",
	}
	b.disableDNS()
	t.Cleanup(b.awaitNodeListRefreshes)
	b.User = newUser(b)
	b.PCSC = &PCSC{bed: b}
	return b
}

// Path returns a path inside the Bed's folder.
func (b *Bed) Path(name string) string { return filepath.Join(b.Dir, name) }

// Check fails the test if err is not nil.
func (b *Bed) Check(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err.Error())
	}
}

// Has fails the test unless text contains each of words.
func (b *Bed) Has(text string, words ...string) {
	b.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			b.Fatal(fmt.Sprintf("want %q in:\n%s", word, text))
		}
	}
}

// Lacks fails the test if text contains any of words.
func (b *Bed) Lacks(text string, words ...string) {
	b.Helper()
	for _, word := range words {
		if strings.Contains(text, word) {
			b.Fatal(fmt.Sprintf("do not want %q in:\n%s", word, text))
		}
	}
}

// Write writes a file, and creates its parent folders.
func (b *Bed) Write(path string, content []byte) {
	b.Helper()
	b.Check(os.MkdirAll(filepath.Dir(path), 0o700))
	b.Check(os.WriteFile(path, content, 0o600))
}

// Script writes a shell script into the Bed's bin folder, and returns its path.
func (b *Bed) Script(name, body string) string {
	b.Helper()
	path := b.Path("bin/" + name)
	syscall.ForkLock.RLock() // If a child inherited the open file, running the script would fail with ETXTBSY.
	err := os.WriteFile(path, []byte("#!/bin/sh\n"+body+"\n"), 0o700)
	syscall.ForkLock.RUnlock()
	b.Check(err)
	return path
}

// Need fails the test if a part that scripts/test installs is missing. With -short, it skips
// the test instead, except in CI.
func (b *Bed) Need(have bool, what string) {
	b.Helper()
	if have {
		return
	}
	if testing.Testing() && testing.Short() {
		b.SkipWithout(have, what)
	}
	b.Fatal("missing: " + what + "\nrun scripts/test, which installs it, or pass -short to skip such tests")
}

// SkipWithout skips the test for lack of something that scripts/test cannot always provide,
// such as root. In CI it fails the test.
func (b *Bed) SkipWithout(have bool, what string) {
	b.Helper()
	if have {
		return
	}
	if os.Getenv("CI") != "" {
		b.Fatal("missing: " + what)
	}
	b.Skip("missing: " + what)
}

// Find returns the first file that matches a pattern, or "" if there is none. It looks in the packages that
// scripts/lib.sh has unpacked, and then on the system.
func Find(patterns ...string) string {
	for _, root := range []string{os.Getenv("HWAGENT_TEST_ROOT"), ""} {
		for _, pattern := range patterns {
			if matches, _ := filepath.Glob(root + pattern); matches != nil {
				return matches[0]
			}
		}
	}
	return ""
}

// Tool returns the path of a program that the test needs. A missing program is handled as by Need.
func (b *Bed) Tool(name string) string {
	b.Helper()
	path, err := exec.LookPath(name)
	if name == "tsh" { // Never run a real tsh.
		path, err = exec.LookPath(b.Path("bin/tsh"))
	}
	if err != nil {
		path = Find("/usr/sbin/"+name, "/usr/bin/"+name)
	}
	b.Need(path != "", name)
	return path
}

// Command returns a command that runs in the Bed, without a controlling terminal.
func (b *Bed) Command(name string, args ...string) *exec.Cmd {
	b.Helper()
	if name == "hwagent" {
		name = b.Program
	}
	if name == "ssh" && b.OtherSSH != "" {
		name = b.OtherSSH
	}
	ctx, cancel := context.WithCancel(context.Background())
	b.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, b.Tool(name), args...)
	cmd.Env = slices.Clone(b.Env)
	cmd.Dir = b.Dir
	cmd.WaitDelay = time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL}
	return cmd
}

// A Process is a program that runs until the test ends.
type Process struct {
	*exec.Cmd
	Output Buffer // standard output and error, unless the command had its own writers
	bed    *Bed
	done   chan struct{}
}

// Start runs cmd in the background.
func (b *Bed) Start(cmd *exec.Cmd) *Process {
	b.Helper()
	p := &Process{Cmd: cmd, bed: b, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.Output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.Output
	}
	b.Check(cmd.Start())
	go func() {
		defer close(p.done)
		_ = cmd.Wait()
	}()
	b.Cleanup(p.Kill)
	return p
}

// Kill ends the program and its children, and waits for it.
func (p *Process) Kill() {
	if !p.Exited() {
		_ = syscall.Kill(-p.Process.Pid, syscall.SIGKILL)
	}
	<-p.done
}

// Exited reports whether the program has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Status waits for the program's exit status.
func (p *Process) Status() int {
	p.bed.Helper()
	select {
	case <-p.done:
	case <-time.After(Timeout):
		p.bed.Fatal(fmt.Sprintf("%v did not exit:\n%s", p.Args, &p.Output))
	}
	return p.ProcessState.ExitCode()
}

// Await waits until the program has printed text.
func (p *Process) Await(text string) {
	p.bed.Helper()
	if !eventually(func() bool { return p.Exited() || strings.Contains(p.Output.String(), text) }) || !strings.Contains(p.Output.String(), text) {
		p.bed.Fatal(fmt.Sprintf("%v never printed %q:\n%s", p.Args, text, &p.Output))
	}
}

// Try runs a program, and returns its output and exit status.
func (b *Bed) Try(name string, args ...string) (string, int) {
	b.Helper()
	p := b.Start(b.Command(name, args...))
	status := p.Status()
	return p.Output.String(), status
}

// Run runs a program that must succeed, and returns its output.
func (b *Bed) Run(name string, args ...string) string {
	b.Helper()
	output, status := b.Try(name, args...)
	if status != 0 {
		b.Fatal(fmt.Sprintf("%s %q: exit status %d:\n%s", name, args, status, output))
	}
	return output
}

// Eventually waits until done returns true, and fails the test after Timeout. what describes the condition.
func (b *Bed) Eventually(what string, done func() bool) {
	b.Helper()
	if !eventually(done) {
		b.Fatal("timed out waiting until " + what)
	}
}

func eventually(done func() bool) bool {
	for start := time.Now(); !done(); time.Sleep(min(time.Millisecond+time.Since(start)/50, 50*time.Millisecond)) {
		if time.Since(start) > Timeout {
			return false
		}
	}
	return true
}

// A Buffer collects output. It can be read while a program writes to it.
type Buffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
