package sshconfig

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"hwagent/internal/platform/peer"
)

func TestATshThatHasJustEndedIsNobodysDial(t *testing.T) {
	args := strings.Fields("tsh proxy ssh --proxy=example.com:443 node:0")
	running, ok := dialOf(peer.Process{PID: os.Getpid(), Names: []string{"tsh"}, Args: args})
	if want := (dial{os.Getpid(), os.Getppid(), "example.com"}); !ok || running != want {
		t.Errorf("a running tsh: got %v, want %v", running, want)
	}
	ended := exec.Command("true")
	if err := ended.Run(); err != nil {
		t.Fatal(err)
	}
	if d, ok := dialOf(peer.Process{PID: ended.Process.Pid, Names: []string{"tsh"}, Args: args}); ok {
		t.Errorf("a tsh that has ended: got %v", d)
	}
}
