package socket

import (
	"crypto/rand"
	"errors"
	"log/slog"
	"net"
	"os"
	"testing"
	"time"
)

func TestATakenPipeIsRefusedOrWaitedFor(t *testing.T) {
	spec := Spec{Path: `\\.\pipe\hwagent-test-` + rand.Text(), Logger: slog.New(slog.DiscardHandler)}
	first, err := ListenAgent(spec)
	if err != nil {
		t.Fatal(err)
	}
	_, err = ListenAgent(spec)
	if taken, ok := errors.AsType[*InUseError](err); !ok || taken.Owner.PID != os.Getpid() {
		t.Fatalf("a second agent got %v", err)
	}

	spec.Retryable = func(error) bool { return true }
	second, err := ListenAgent(spec)
	if err != nil {
		t.Fatal(err)
	}
	first.Close()
	reached := make(chan error, 1)
	go func() {
		_, err := second.Accept()
		reached <- err
	}()
	for start := time.Now(); len(reached) == 0; time.Sleep(50 * time.Millisecond) {
		AgentOwner(spec.Path) // This connects to the pipe.
		if time.Since(start) > time.Minute {
			t.Fatal("the second agent never takes the free pipe")
		}
	}
	second.Close()
	if _, err := second.Accept(); <-reached != nil || !errors.Is(err, net.ErrClosed) {
		t.Fatalf("after Close: %v", err)
	}
}
