package watch

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"
)

// testTimeout is less than recheckInterval, so that a missed event fails a test.
const testTimeout = 45 * time.Second

func write(path, content string) error {
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600))
}

func TestEachChangeEndsAWait(t *testing.T) {
	for name, w := range map[string]*Watcher{"with events": New(), "without": {}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			defer w.Close()
			top := filepath.Join(t.TempDir(), "odd [name]")
			file := filepath.Join(top, "home", "keys", "proxy", "cert")
			for i, change := range []func() error{
				func() error { return write(file, "in folders that were not there") },
				func() error { return write(file, "in place") },
				func() error { return write(filepath.Join(top, "home", "keys", "second", "cert"), "") },
				func() error { return os.RemoveAll(top) },
				func() error { return write(file, "in folders that have come back") },
				func() error { return errors.Join(write(file+".new", "renamed"), os.Rename(file+".new", file)) },
				func() error { return os.Rename(filepath.Join(top, "home", "keys"), filepath.Join(top, "old")) },
			} {
				// The Watcher is reused on purpose. Old events are drained, so that none is mistaken for
				// this change.
				w.Watch(filepath.Join(Literal(top), "home", "keys", "*", "cert"))
				drain(w)
				if err := errors.Join(change(), wait(t, w, testTimeout)); err != nil {
					t.Fatalf("change %d: %v", i, err)
				}
			}
		})
	}
}

func drain(w *Watcher) {
	if w.events != nil {
		awaitQuiet(w.events.changed)
	}
}

func wait(t *testing.T, w *Watcher, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	return w.Wait(ctx)
}

func TestTheTargetOfALinkIsWatched(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("creating a symlink on Windows needs a privilege")
	}
	w := New()
	defer w.Close()
	link, target := filepath.Join(t.TempDir(), "config"), filepath.Join(t.TempDir(), "dotfile")
	if err := errors.Join(write(target, "before"), os.Symlink(target, link)); err != nil {
		t.Fatal(err)
	}
	w.Watch(Literal(link))
	if err := errors.Join(write(target, "afterwards"), wait(t, w, testTimeout)); err != nil {
		t.Fatal(err)
	}
}

func TestOtherFilesDoNotEndAWait(t *testing.T) {
	w := New()
	defer w.Close()
	dir := t.TempDir()
	w.Watch(filepath.Join(Literal(dir), "config"), filepath.Join(Literal(dir), "missing", "file"))
	if err := write(filepath.Join(dir, "known_hosts"), "x"); err != nil {
		t.Fatal(err)
	}
	if err := wait(t, w, 300*time.Millisecond); err == nil {
		t.Fatal("the wait has ended")
	}
}

func TestAFileInAnExistingFolderNeedsNoPolling(t *testing.T) {
	w := New()
	defer w.Close()
	dir := t.TempDir()
	w.Watch(filepath.Join(Literal(dir), "*.yaml"))
	w.interval = time.Hour
	if err := errors.Join(write(filepath.Join(dir, "proxy.yaml"), "x"), wait(t, w, testTimeout)); err != nil {
		t.Fatal(err)
	}
}
