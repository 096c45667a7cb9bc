package terminal

import (
	"bytes"
	"context"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"syscall"
	"testing"

	"hwagent/internal/platform/peer"
)

func isBeingRepaired(device uint64) bool {
	_, found := repairs.Load(device)
	return found
}

// exitUnderPromptInBash makes a job exit with a status while a prompt is open. It returns once the repair
// is waiting for an event.
func (p *pty) exitUnderPromptInBash() (shell *os.Process, device uint64) {
	shell = p.start("bash", "--norc", "-i").Process
	p.await("ready$ ")
	p.press(`sh -c 'trap "exit 255" ALRM; echo pid $$ i""s; while :; do sleep 1 & wait; done'` + "\r")
	p.await(" is")
	caller, err := strconv.Atoi(string(regexp.MustCompile(`pid (\d+)`).FindSubmatch(p.shown)[1]))
	check(p.t, err)
	job, _ := peer.JobOf(caller)
	finish := p.ask(p.t.Context(), caller)
	check(p.t, syscall.Kill(caller, syscall.SIGALRM))
	p.await("ready$ ")
	_, _ = finish()
	p.eventually("the repair waits for an event", func() bool {
		stacks := make([]byte, 1<<20)
		stacks = stacks[:runtime.Stack(stacks, true)]
		return isBeingRepaired(job.Terminal) && bytes.Contains(stacks, []byte("modeWatcher.wait"))
	})
	return shell, job.Terminal
}

func TestRepairEndsOnceTheShellHasForgottenTheMode(t *testing.T) {
	p := newPTY(t)
	_, device := p.exitUnderPromptInBash()
	p.eventually("the repair has ended", func() bool {
		p.press("sleep 0.1; echo ne''xt\r")
		p.await("next")
		p.await("ready$ ")
		return !isBeingRepaired(device)
	})
}

// An open descriptor would keep the terminal's window from seeing the end.
func TestRepairEndsWithTheSession(t *testing.T) {
	p := newPTY(t)
	shell, device := p.exitUnderPromptInBash()
	check(t, shell.Kill())
	p.eventually("the repair has ended", func() bool { return !isBeingRepaired(device) })
}

func TestAModeThatNoShellHasSeenIsNotRepaired(t *testing.T) {
	p := newPTY(t)
	caller := p.start("sleep", "1000").Process.Pid
	job, _ := peer.JobOf(caller)
	earlier, _ := repairs.Load(job.Terminal) // Device numbers are reused.
	ctx, cancel := context.WithCancel(t.Context())
	finish := p.ask(ctx, caller)
	cancel()
	_, _ = finish()
	if now, found := repairs.Load(job.Terminal); found && now != earlier {
		t.Error("the terminal is still watched")
	}
}

func TestRepairLeavesAnotherProcessesPromptAlone(t *testing.T) {
	device := tty{fd: int(newPTY(t).device.Fd())}
	agentTTY := device
	agentTTY.caller, agentTTY.job.Terminal = 1, 1
	leftover, err := agentTTY.hideInput()
	check(t, err)
	leftover.restore()

	unlockPrompt, err := device.hideInput()
	check(t, err)
	defer unlockPrompt.restore()
	leftover.repair()
	if !unlockPrompt.isActive() {
		t.Error("the PIN would be shown")
	}
}
