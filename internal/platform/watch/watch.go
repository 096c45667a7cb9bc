// Package watch waits for files to change. It takes the kernel's word where that can
// be had, and else looks at the files every so often.
package watch

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	// pollEvery is for where no events come: on a network file system, and when the watches have run out.
	pollEvery = time.Second

	// A program that writes several files gets this pause to finish, but no more than maxSettle.
	settle, maxSettle = 15 * time.Millisecond, 90 * time.Millisecond
)

// A Watcher is for one goroutine.
type Watcher struct {
	events   *events // nil if there are none to be had
	patterns []string
	seen     string        // what the files looked like at Watch
	interval time.Duration // between two looks at them
}

// New returns a Watcher of nothing yet.
func New() *Watcher { return &Watcher{events: newEvents()} }

// Close frees the kernel's watches.
func (w *Watcher) Close() {
	if w.events != nil {
		w.events.close()
	}
}

// Watch sets the files to wait for, as absolute patterns of filepath.Glob. Neither they
// nor their folders need exist. Call it before reading the files, so that no change is missed.
func (w *Watcher) Watch(patterns ...string) {
	w.patterns = withLinkTargets(patterns)
	w.interval = pollEvery
	if w.events != nil {
		w.interval = w.events.watch(w.patterns)
	}
	w.seen = describe(w.patterns)
}

// Wait returns once a file may have changed since Watch, or with an error when ctx ends.
func (w *Watcher) Wait(ctx context.Context) error {
	var changed <-chan struct{}
	if w.events != nil {
		changed = w.events.changed
	}
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-changed:
			awaitQuiet(changed)
			return nil
		case <-time.After(w.interval):
			if describe(w.patterns) != w.seen {
				return nil
			}
		}
	}
}

func signal(changed chan<- struct{}) {
	select {
	case changed <- struct{}{}:
	default:
	}
}

func awaitQuiet(changed <-chan struct{}) {
	for start := time.Now(); time.Since(start) < maxSettle; {
		select {
		case <-changed:
		case <-time.After(settle):
			return
		}
	}
}

// Literal returns the pattern for just this path.
func Literal(path string) string {
	if filepath.Separator == '/' {
		path = strings.ReplaceAll(path, `\`, `\\`)
	}
	return wildcardsAsText.Replace(path)
}

var wildcardsAsText = strings.NewReplacer("[", "[[]", "*", "[*]", "?", "[?]")

// withLinkTargets adds the files that symlinks lead to, as in a folder of dotfiles.
func withLinkTargets(patterns []string) []string {
	all := slices.Clone(patterns)
	for _, path := range glob(patterns) {
		info, err := os.Lstat(path)
		if err != nil || info.Mode()&os.ModeSymlink == 0 {
			continue
		}
		if target, err := filepath.EvalSymlinks(path); err == nil {
			all = append(all, Literal(target))
		}
	}
	return all
}

func glob(patterns []string) (paths []string) {
	for _, pattern := range patterns {
		found, _ := filepath.Glob(pattern)
		paths = append(paths, found...)
	}
	return paths
}

func describe(patterns []string) string {
	var all strings.Builder
	for _, path := range glob(patterns) {
		if info, err := os.Stat(path); err == nil {
			fmt.Fprintln(&all, path, info.Size(), info.Mode(), info.ModTime().UnixNano())
		}
	}
	return all.String()
}
