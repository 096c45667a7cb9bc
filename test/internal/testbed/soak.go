//go:build linux

package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"hwagent/internal/openssh/wire"
	"hwagent/test/internal/virtualkey"
)

// Usage is the resources that an idle agent uses.
type Usage struct{ ResidentKiB, Descriptors, PCSCClients, Goroutines int }

// SoakResult holds the counts and measurements of a soak test.
type SoakResult struct {
	Signed, Wrong, Failed, FailedUndisturbed int64
	Vanished, Disturbances, TriesLost        int
	// Early is measured after the first fifth of the rounds, and Late at the end. Early's goroutine count is taken from a
	// newly started agent, because counting them ends the process.
	Early, Late Usage
}

// Problems lists the failures and leaks in the result. It does not check memory growth.
func (r SoakResult) Problems() (problems []string) {
	for name, n := range map[string]int{
		"wrong signatures": int(r.Wrong), "failures without a disturbance": int(r.FailedUndisturbed), "PIN tries lost": r.TriesLost,
		"leaked descriptors": r.Late.Descriptors - r.Early.Descriptors, "leaked PC/SC connections": r.Late.PCSCClients - r.Early.PCSCClients,
		"leaked goroutines": r.Late.Goroutines - r.Early.Goroutines,
	} {
		if n > 0 {
			problems = append(problems, fmt.Sprint(n, " ", name))
		}
	}
	return problems
}

// ProcStatus returns a number from /proc/pid/status.
func (b *Bed) ProcStatus(pid int, field string) int {
	b.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	b.Check(err)
	n, err := strconv.Atoi(string(regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status)[1]))
	b.Check(err)
	return n
}

type soak struct {
	*Bed
	SoakResult
	key         Slot
	agent       *Process
	signed      atomic.Int64
	disturbance atomic.Int64 // odd while the card or pcscd is being disturbed
	mu          sync.Mutex   // guards SoakResult while clients run
}

// Soak makes at least total signatures over both sockets, in rounds. In each round, some clients disconnect during a
// request, the login is rewritten, and the card is replugged or pcscd is restarted.
func (b *Bed) Soak(total, rounds int) SoakResult {
	b.Helper()
	s := &soak{Bed: b}
	s.key = b.NewKey(b.NewCard(USB1, virtualkey.Config{}), 0x9e, virtualkey.Key{})
	b.Login(s.key, Login{TTL: time.Hour})
	s.serve()
	b.Check(SignSSH(b.SSH(), s.key.SSH()))
	goroutines := s.quitAndCountGoroutines() - 2 // Two goroutines serve this client.
	s.serve()
	for round := range rounds {
		s.round(round, int64(total*(round+1)/rounds))
		if round == rounds/5 {
			s.Early = s.usage()
		}
	}
	s.Late = s.usage()
	s.Signed = s.signed.Load()
	s.Early.Goroutines = goroutines
	s.Late.Goroutines = s.quitAndCountGoroutines()
	return s.SoakResult
}

func (s *soak) serve() {
	s.agent = s.ServeCommand(s.Inspectable(s.Command("hwagent", "serve", "--pinentry", s.Path("bin/pinentry"))))
}

// round signs from eight clients until the total reaches until. Halfway, it replugs the card or restarts pcscd.
func (s *soak) round(round int, until int64) {
	half := (s.signed.Load() + until) / 2
	ctx, stop := context.WithTimeout(context.Background(), 4*Timeout)
	defer stop()
	var clients sync.WaitGroup
	var recovered atomic.Bool
	for i := range 8 {
		overGRPC := s.GRPC()
		conn := s.Dial(s.SSHSocket)
		overSSH := agent.NewClient(conn)
		clients.Go(func() {
			defer overGRPC.Close()
			defer conn.Close()
			for ctx.Err() == nil && (s.signed.Load() < until || !recovered.Load()) {
				before := s.disturbance.Load()
				if i%2 == 0 {
					s.count(overGRPC.SignWith(ctx, s.key, time.Hour), before)
				} else {
					s.count(SignSSH(overSSH, s.key.SSH()), before)
				}
			}
		})
	}
	for range 10 {
		s.abandonRequests()
		s.Login(s.key, Login{TTL: time.Hour})
	}
	s.Eventually("half of the round is signed", func() bool { return s.signed.Load() >= half })
	s.disturbance.Add(1)
	s.Disturbances++
	if round%3 == 2 {
		s.PCSC.Stop()
		s.PCSC.Start()
	} else {
		s.PCSC.Unplug(USB1)
		s.PCSC.Plug(USB1, s.key.Card)
	}
	conn := s.Dial(s.SSHSocket)
	probe := agent.NewClient(conn)
	s.Eventually("the agent has recovered", func() bool { return SignSSH(probe, s.key.SSH()) == nil })
	conn.Close()
	s.disturbance.Add(1)
	recovered.Store(true)
	clients.Wait()
	s.Check(ctx.Err())
	for _, command := range s.key.Card.Log() {
		if command.IsPINTry() && command.Status != 0x9000 {
			s.TriesLost++
		}
	}
}

// count records the result of one request. disturbanceBefore is the value of s.disturbance when the request began.
func (s *soak) count(err error, disturbanceBefore int64) {
	if err == nil {
		s.signed.Add(1)
		return
	}
	undisturbed := disturbanceBefore%2 == 0 && s.disturbance.Load() == disturbanceBefore
	time.Sleep(20 * time.Millisecond)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.Failed++
	switch {
	case errors.Is(err, ErrWrongSignature):
		s.Wrong++
	case undisturbed:
		s.FailedUndisturbed++
	}
}

// abandonRequests sends a request on each socket, and disconnects without waiting for the answer.
func (s *soak) abandonRequests() {
	conn := s.Dial(s.SSHSocket)
	client := s.GRPC()
	_ = wire.Write(conn, ssh.Marshal(struct {
		Key   []byte `sshtype:"13"`
		Data  string
		Flags uint32
	}{Key: s.key.SSH().Marshal(), Data: "data"}))
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Millisecond)
	defer cancel()
	_ = client.SignWith(ctx, s.key, time.Hour)
	for _, c := range []interface{ Close() error }{conn, client} {
		c.Close()
	}
	s.Vanished += 2
}

// usage waits until the card is locked again, and returns the lowest counts that it sees in about a second.
func (s *soak) usage() Usage {
	s.Eventually("the card is locked again", func() bool { return !s.key.Card.Unlocked() })
	least := Usage{Descriptors: 1 << 30, PCSCClients: 1 << 30}
	for range 20 {
		time.Sleep(50 * time.Millisecond)
		descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.agent.Process.Pid))
		s.Check(err)
		sockets, err := os.ReadFile("/proc/net/unix") // This lists pcscd's end of each connection, and its listener.
		s.Check(err)
		least.Descriptors = min(least.Descriptors, len(descriptors))
		least.PCSCClients = min(least.PCSCClients, strings.Count(string(sockets), s.Path("pcscd.comm"))-1)
	}
	least.ResidentKiB = s.ProcStatus(s.agent.Process.Pid, "VmRSS")
	return least
}

// quitAndCountGoroutines ends the agent with SIGQUIT, and counts the goroutines in its stack dump. It leaves out those
// that the runtime started.
func (s *soak) quitAndCountGoroutines() int {
	time.Sleep(time.Second)
	s.Check(s.agent.Process.Signal(syscall.SIGQUIT))
	s.agent.Status()
	_, dump, _ := strings.Cut(s.agent.Output.String(), "SIGQUIT")
	return strings.Count(dump, "\ncreated by ") - strings.Count(dump, "\ncreated by runtime.")
}
