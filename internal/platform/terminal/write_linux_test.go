package terminal

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// open returns the terminal as the agent opens it for a caller.
func (p *pty) open() *Terminal {
	terminal, err := Of(p.start("sleep", "1000").Process.Pid)
	check(p.t, err)
	p.t.Cleanup(terminal.Close)
	return terminal
}

// STOP TYPING is written when the caller has ended, which is when its shell writes a prompt.
func TestALineIsShownWhileAnotherProgramWrites(t *testing.T) {
	p := newPTY(t)
	terminal := p.open()
	terminal.writeTimeout = testTimeout
	prompt := strings.Repeat("$\n", 500)
	for round := range 300 {
		line := fmt.Sprintf("line %d.", round)
		var shell sync.WaitGroup
		begins := make(chan struct{})
		shell.Go(func() {
			close(begins)
			_, _ = p.device.WriteString(prompt)
		})
		<-begins
		if !terminal.Say(line) {
			t.Fatalf("the terminal did not take %q", line)
		}
		shell.Wait()
		p.await(line)
	}
}

func TestALineWaitsForRoomAndIsShownWhole(t *testing.T) {
	p := newPTY(t)
	terminal := p.open()
	terminal.writeTimeout = testTimeout
	line := "<" + strings.Repeat("more than a terminal holds ", 4000) + ">"
	taken := make(chan bool, 1)
	go func() { taken <- terminal.Say(line) }()
	p.await(line)
	if !<-taken {
		t.Fatal("the line was shown, but is reported as lost")
	}
}

func TestWritingToAStoppedTerminalTimesOut(t *testing.T) {
	p := newPTY(t)
	terminal := p.open()
	check(t, unix.IoctlSetInt(terminal.fd, unix.TCXONC, unix.TCOOFF))
	start := time.Now()
	if terminal.Say("a line") {
		t.Fatal("a stopped terminal is reported to have shown a line")
	}
	if time.Since(start) < writeTimeout {
		t.Fatal("the write gave up before writeTimeout")
	}
}
