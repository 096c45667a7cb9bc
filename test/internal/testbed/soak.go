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

// Usage is what an idle agent holds.
type Usage struct{ ResidentKiB, Descriptors, PCSCClients, Goroutines int }

// SoakResult is how a soak ended.
type SoakResult struct {
	Signed, Wrong, Failed, FailedUndisturbed int64
	Vanished, Disturbances, TriesLost        int
	// Early is after the first fifth, but its goroutines are a new agent's.
	Early, Late Usage
}

// Problems lists what must not be, apart from a growth of memory.
func (r SoakResult) Problems() (problems []string) {
	for name, n := range map[string]int{
		"wrong signatures": int(r.Wrong), "failures without a disturbance": int(r.FailedUndisturbed), "PIN tries lost": r.TriesLost,
		"more descriptors": r.Late.Descriptors - r.Early.Descriptors, "more PC/SC connections": r.Late.PCSCClients - r.Early.PCSCClients,
		"more goroutines": r.Late.Goroutines - r.Early.Goroutines,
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
	key     Slot
	agent   *Process
	signed  atomic.Int64
	trouble atomic.Int64 // odd while a disturbance is under way
	mu      sync.Mutex   // guards SoakResult while clients run
}

// Soak makes at least total signatures over both sockets, in rounds. In each,
// clients vanish, the login is renewed, and the card is replugged or pcscd restarted.
func (b *Bed) Soak(total, rounds int) SoakResult {
	b.Helper()
	s := &soak{Bed: b}
	s.key = b.NewKey(b.NewCard(USB1, virtualkey.Config{}), 0x9e, virtualkey.Key{})
	b.Login(s.key, Login{TTL: time.Hour})
	s.serve()
	b.Check(SignSSH(b.SSH(), s.key.SSH()))
	goroutines := s.quit() - 2 // less the two that serve this client
	s.serve()
	for round := range rounds {
		s.round(round, int64(total*(round+1)/rounds))
		if round == rounds/5 {
			s.Early = s.usage()
		}
	}
	s.Late, s.Signed = s.usage(), s.signed.Load()
	s.Early.Goroutines, s.Late.Goroutines = goroutines, s.quit()
	return s.SoakResult
}

func (s *soak) serve() {
	s.agent = s.ServeCommand(s.Inspectable(s.Command("hwagent", "serve", "--pinentry", s.Path("bin/pinentry"))))
}

func (s *soak) round(round int, until int64) {
	half := (s.signed.Load() + until) / 2
	ctx, stop := context.WithTimeout(context.Background(), 4*Timeout)
	defer stop()
	var clients sync.WaitGroup
	var calm atomic.Bool
	for i := range 8 {
		overGRPC, conn := s.GRPC(), s.Dial(s.SSHSocket)
		overSSH := agent.NewClient(conn)
		clients.Go(func() {
			defer overGRPC.Close()
			defer conn.Close()
			for ctx.Err() == nil && (s.signed.Load() < until || !calm.Load()) {
				before := s.trouble.Load()
				if i%2 == 0 {
					s.count(overGRPC.SignWith(ctx, s.key, time.Hour), before)
				} else {
					s.count(SignSSH(overSSH, s.key.SSH()), before)
				}
			}
		})
	}
	for range 10 {
		s.vanish()
		s.Login(s.key, Login{TTL: time.Hour})
	}
	s.Eventually("half of the round is signed", func() bool { return s.signed.Load() >= half })
	s.trouble.Add(1)
	if s.Disturbances++; round%3 == 2 {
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
	s.trouble.Add(1)
	calm.Store(true)
	clients.Wait()
	s.Check(ctx.Err())
	for _, command := range s.key.Card.Log() {
		if command.IsPINTry() && command.Status != 0x9000 {
			s.TriesLost++
		}
	}
}

func (s *soak) count(err error, troubleBefore int64) {
	if err == nil {
		s.signed.Add(1)
		return
	}
	calm := troubleBefore%2 == 0 && s.trouble.Load() == troubleBefore
	time.Sleep(20 * time.Millisecond)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch s.Failed++; {
	case errors.Is(err, ErrWrongSignature):
		s.Wrong++
	case calm:
		s.FailedUndisturbed++
	}
}

// vanish leaves with a request unanswered, on each socket.
func (s *soak) vanish() {
	conn, client := s.Dial(s.SSHSocket), s.GRPC()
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

// usage takes the least that it sees in a second or so, once the card is let go.
func (s *soak) usage() Usage {
	s.Eventually("the card is let go", func() bool { return !s.key.Card.Unlocked() })
	least := Usage{Descriptors: 1 << 30, PCSCClients: 1 << 30}
	for range 20 {
		time.Sleep(50 * time.Millisecond)
		descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.agent.Process.Pid))
		s.Check(err)
		sockets, err := os.ReadFile("/proc/net/unix") // pcscd's end of each connection, and its listener
		s.Check(err)
		least.Descriptors = min(least.Descriptors, len(descriptors))
		least.PCSCClients = min(least.PCSCClients, strings.Count(string(sockets), s.Path("pcscd.comm"))-1)
	}
	least.ResidentKiB = s.ProcStatus(s.agent.Process.Pid, "VmRSS")
	return least
}

// quit counts the goroutines that the program has started, in the dump that
// SIGQUIT prints.
func (s *soak) quit() int {
	time.Sleep(time.Second)
	s.Check(s.agent.Process.Signal(syscall.SIGQUIT))
	s.agent.Status()
	_, dump, _ := strings.Cut(s.agent.Output.String(), "SIGQUIT")
	return strings.Count(dump, "\ncreated by ") - strings.Count(dump, "\ncreated by runtime.")
}
