//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// countInMemory counts the occurrences of texts in all memory that a process could have written. That includes
// anonymous mappings that it has since made read-only.
func (w *world) countInMemory(pid int, texts ...string) (n int) {
	w.t.Helper()
	mem, err := os.Open(fmt.Sprintf("/proc/%d/mem", pid))
	w.Check(err)
	defer mem.Close()
	for line := range strings.Lines(w.read(fmt.Sprintf("/proc/%d/maps", pid))) {
		var start, end int64
		fields := strings.Fields(line)
		writable := fields[1][1] == 'w'
		anonymous := fields[1][0] == 'r' && len(fields) == 5
		if _, err := fmt.Sscanf(fields[0], "%x-%x", &start, &end); err != nil || (!writable && !anonymous) {
			continue
		}
		region := make([]byte, end-start)
		size, _ := mem.ReadAt(region, start)
		for _, text := range texts {
			n += bytes.Count(region[:size], []byte(text))
		}
	}
	return n
}

// countInLockedMemory counts the occurrences of text in the pages that a process has locked.
func (w *world) countInLockedMemory(pid int, text string) (n int) {
	w.t.Helper()
	mem, err := os.Open(fmt.Sprintf("/proc/%d/mem", pid))
	w.Check(err)
	defer mem.Close()
	var start, end int64
	for line := range strings.Lines(w.read(fmt.Sprintf("/proc/%d/smaps", pid))) {
		if name, _, _ := strings.Cut(line, " "); !strings.HasSuffix(name, ":") {
			_, _ = fmt.Sscanf(name, "%x-%x", &start, &end)
		} else if name == "VmFlags:" && strings.Contains(line, " lo ") {
			region := make([]byte, end-start)
			size, _ := mem.ReadAt(region, start)
			n += bytes.Count(region[:size], []byte(text))
		}
	}
	return n
}

// inspectableAgent returns a command that serves with the shipped binary, and whose memory this test may read.
func (w *world) inspectableAgent(args ...string) *exec.Cmd {
	w.Program = w.Built(testbed.Shipped)
	return w.Inspectable(w.Command("hwagent", append([]string{"serve"}, args...)...))
}

func TestNoClearPINInMemory(t *testing.T) {
	const wrongPIN = "W9v%x1Lq"
	for name, enter := range map[string]func(w *world){
		"pinentry": func(w *world) {
			w.agent = w.ServeCommand(w.inspectableAgent("--pinentry", w.Path("bin/pinentry")))
			w.User.Types(wrongPIN, testbed.PIN)
		},
		"askpass": func(w *world) {
			w.Env = append(w.Env, "SSH_ASKPASS_REQUIRE=force", "SSH_ASKPASS="+w.Script("askpass", "echo '"+testbed.PIN+"'"))
			w.agent = w.ServeCommand(w.inspectableAgent())
		},
		"unlock": func(w *world) {
			w.agent = w.ServeCommand(w.inspectableAgent())
			w.runWithInput(1, wrongPIN+"\n", "unlock")
			w.runWithInput(0, testbed.PIN+"\n", "unlock")
		},
		"the caller's terminal": func(w *world) {
			w.agent = w.ServeCommand(w.inspectableAgent())
			screen := w.inTerminal(w.Command("ssh", w.StartSSHD("node1").Args("true")...))
			screen.answer(testbed.PINPrompt, wrongPIN)
			screen.answer(testbed.PINPrompt, testbed.PIN)
			equal(w.t, "exit status", screen.Status(), 0)
		},
		"terminal": func(w *world) {
			screen := w.inTerminal(w.inspectableAgent())
			screen.await("msg=ready")
			w.agent = screen.Process
			done := background(func() error { return w.sign(ttl) })
			screen.answer(testbed.PINPrompt, testbed.PIN)
			w.Check(<-done)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
			enter(w)
			pid := w.agent.Process.Pid
			for range 2 { // first with the typed PIN, then with the cached one
				w.Check(w.sign(ttl))
				equal(t, "cleartext PINs", w.countInMemory(pid, testbed.PIN, strings.ReplaceAll(wrongPIN, "%", "%25"), wrongPIN), 0)
				w.awaitLoggedOut()
			}
			w.Has(w.Run("hwagent", "status"), "PIN cached")
			w.Lacks(w.read(fmt.Sprintf("/proc/%d/status", pid)), "VmLck:\t       0 kB")

			// As a control, check that the same scan finds the PIN once it is on the heap, here as the comment of an added key.
			w.Check(w.SSH().Add(addedKey(testbed.PIN)))
			equal(t, "the control is found", w.countInMemory(pid, testbed.PIN) > 0, true)
		})
	}
}

// startUnprivileged starts a shell script as a user who owns the world's folder, but is not root. $0 is the shipped
// hwagent.
func (w *world) startUnprivileged(script string) *testbed.Process {
	cmd := w.Command("sh", "-c", script, w.Built(testbed.Shipped))
	if os.Geteuid() == 0 {
		w.Run("chown", "-R", fmt.Sprint(nobody), w.Dir)
		w.asNobody(cmd)
	}
	return w.Start(cmd)
}

func TestProcessIsNotDumpable(t *testing.T) {
	w := newWorld(t)
	agent := w.startUnprivileged(`exec "$0" serve`)
	control := w.startUnprivileged("echo up; exec sleep 100")
	agent.Await("msg=ready")
	control.Await("up")
	for p, status := range map[*testbed.Process]int{agent: 1, control: 0} {
		w.Eventually(fmt.Sprint("reading the environment exits with ", status), func() bool {
			return w.startUnprivileged(fmt.Sprintf("cat /proc/%d/environ", p.Process.Pid)).Status() == status
		})
	}
	w.Has(strings.Join(strings.Fields(w.read(fmt.Sprintf("/proc/%d/limits", agent.Process.Pid))), " "), "Max core file size 0 0")
	w.Check(agent.Process.Signal(syscall.SIGTERM))
	equal(t, "exit status", agent.Status(), 0)
}

func TestLowMemlockLimit(t *testing.T) {
	w := newWorld(t)
	for _, command := range []string{"serve", "unlock"} {
		p := w.startUnprivileged(`ulimit -l 8 && exec "$0" ` + command)
		equal(t, "exit status", p.Status(), 1)
		w.Has(p.Output.String(), "memlock limit is too low", "ulimit -l")
	}
}
