//go:build !linux

package watch

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fsnotify/fsnotify"
)

const (
	// unwatchedPollInterval is how often the files outside the watched folders are polled.
	unwatchedPollInterval = 5 * time.Second
	// maxEntries is the size of the largest folder that is watched. On macOS, each of its files takes a
	// file descriptor.
	maxEntries = 256
)

// An eventSource reads events from fsnotify. It watches only the folders that a pattern names without
// wildcards. A tsh home is such a folder, and every login and logout changes a file in it. The folders
// that tsh deletes are not watched, because on Windows a watch would block the deletion.
type eventSource struct {
	watcher  *fsnotify.Watcher
	changed  chan struct{}
	patterns atomic.Pointer[[]string]
}

func newEventSource() *eventSource {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		return nil
	}
	e := &eventSource{watcher: watcher, changed: make(chan struct{}, 1)}
	e.patterns.Store(new([]string))
	go e.read()
	return e
}

func (e *eventSource) close() { e.watcher.Close() }

// watch replaces the watched patterns, and returns how often the files must still be polled.
func (e *eventSource) watch(patterns []string) time.Duration {
	e.patterns.Store(&patterns)
	var folders []string
	for _, pattern := range patterns {
		found, _ := filepath.Glob(filepath.Dir(pattern))
		if len(found) == 1 && Literal(found[0]) == filepath.Dir(pattern) && mayWatch(found[0]) {
			folders = append(folders, found[0])
			_ = e.watcher.Add(found[0])
		}
	}
	for _, folder := range e.watcher.WatchList() {
		if !slices.Contains(folders, folder) {
			_ = e.watcher.Remove(folder)
		}
	}
	return unwatchedPollInterval
}

// mayWatch reports whether folder is small enough to watch, and is not the home folder. Opening the
// entries of the home folder makes macOS ask the user for permission.
func mayWatch(folder string) bool {
	home, _ := os.UserHomeDir()
	entries, err := os.ReadDir(folder)
	return folder != home && err == nil && len(entries) <= maxEntries
}

func (e *eventSource) read() {
	for {
		select {
		case event, isOpen := <-e.watcher.Events:
			if !isOpen {
				return
			}
			if e.isRelevant(event.Name) {
				notify(e.changed)
			}
		case err := <-e.watcher.Errors:
			if errors.Is(err, fsnotify.ErrEventOverflow) {
				notify(e.changed)
			}
		}
	}
}

func (e *eventSource) isRelevant(path string) bool {
	return slices.ContainsFunc(*e.patterns.Load(), func(pattern string) bool {
		matches, _ := filepath.Match(pattern, path)
		return matches
	})
}
