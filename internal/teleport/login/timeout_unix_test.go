//go:build unix

package login

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
)

func TestDetachedLoginTimesOut(t *testing.T) {
	dir := t.TempDir()
	endless := filepath.Join(dir, "tsh")
	if err := os.WriteFile(endless, []byte("#!/bin/sh\nexec sleep 1000\n"), 0o700); err != nil {
		t.Fatal(err)
	}
	r := Request{
		Folder:   sshsetup.Folder(dir),
		Settings: sshsetup.Settings{Tsh: endless, Socket: filepath.Join(dir, "no-agent")},
		Cluster:  teleport.Cluster{Name: "example.com", Proxy: "proxy.example.com", Home: dir},
	}
	err := detachedRequest{r, os.Getppid()}.run(t.Context(), 200*time.Millisecond)
	if err == nil || !strings.Contains(err.Error(), "did not finish within") {
		t.Fatalf("got %v", err)
	}
}

func TestWaitForAnotherLoginTimesOut(t *testing.T) {
	folder := sshsetup.Folder(t.TempDir())
	holder := newLoginLock(folder, "proxy.example.com")
	holder.tryAcquire()
	defer holder.release()
	waiter := newLoginLock(folder, "proxy.example.com")
	waiter.maxWait = 50 * time.Millisecond
	if _, err := waiter.acquire(t.Context()); err == nil || !strings.Contains(err.Error(), "still running") {
		t.Fatalf("got %v", err)
	}
}
