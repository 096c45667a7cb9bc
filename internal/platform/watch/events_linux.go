package watch

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// The folders on the way to a file are only watched for entries that appear or disappear. One may be
	// the home folder or /tmp, where other programs write all day.
	entryEvents = unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVE | unix.IN_DELETE_SELF | unix.IN_MOVE_SELF
	fileEvents  = entryEvents | unix.IN_CLOSE_WRITE | unix.IN_ATTRIB
)

// recheckInterval catches changes that cause no event, such as the renaming of a folder further up.
const recheckInterval = 10 * time.Minute

// networkFileSystems are the file systems on which another machine's changes cause no event.
var networkFileSystems = []uint32{
	unix.NFS_SUPER_MAGIC, unix.SMB_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC,
	unix.AFS_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.V9FS_MAGIC, unix.FUSE_SUPER_MAGIC,
}

// An eventSource reads events from inotify. It does not use fsnotify, which cannot watch only the entries
// of a folder, and so would wake the agent at each write in the home folder.
type eventSource struct {
	fd      int
	file    *os.File
	changed chan struct{}

	mu    sync.Mutex
	names map[int][]string // for each watch descriptor, the patterns of the relevant names in its folder
}

func newEventSource() *eventSource {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return nil
	}
	e := &eventSource{fd: fd, file: os.NewFile(uintptr(fd), "inotify"), changed: make(chan struct{}, 1)}
	go e.read()
	return e
}

func (e *eventSource) close() { e.file.Close() }

// watch replaces the watched patterns, and returns how often the files must still be polled.
func (e *eventSource) watch(patterns []string) time.Duration {
	e.mu.Lock()
	defer e.mu.Unlock()
	before := e.names
	e.names = make(map[int][]string)
	complete := true
	for _, pattern := range patterns {
		parts := strings.Split(strings.TrimPrefix(filepath.Clean(pattern), "/"), "/")
		complete = e.descend("/", parts) && complete
	}
	for watch := range before {
		if e.names[watch] == nil {
			_, _ = unix.InotifyRmWatch(e.fd, uint32(watch))
		}
	}
	if complete {
		return recheckInterval
	}
	return pollInterval
}

// descend watches the folders from dir down in which a match for parts can appear or disappear. It reports
// whether every change will cause an event.
func (e *eventSource) descend(dir string, parts []string) (complete bool) {
	if len(parts) == 1 {
		return e.add(dir, parts[0], fileEvents)
	}
	complete = true
	// An existing folder with a fixed name reports its own removal, so its parent needs no watch.
	if strings.ContainsAny(parts[0], "*?[") || len(subfolders(dir, parts[0])) == 0 {
		complete = e.add(dir, parts[0], entryEvents)
	}
	for _, sub := range subfolders(dir, parts[0]) {
		complete = e.descend(sub, parts[1:]) && complete
	}
	return complete
}

func subfolders(dir, pattern string) []string {
	paths, _ := filepath.Glob(filepath.Join(Literal(dir), pattern))
	return slices.DeleteFunc(paths, func(path string) bool {
		info, err := os.Stat(path)
		return err != nil || !info.IsDir()
	})
}

// add watches dir for entries that match name, and reports whether every change will cause an event.
func (e *eventSource) add(dir, name string, mask uint32) bool {
	watch, err := unix.InotifyAddWatch(e.fd, dir, mask|unix.IN_ONLYDIR|unix.IN_MASK_ADD)
	if err != nil {
		return false
	}
	e.names[watch] = append(e.names[watch], name)
	var fs unix.Statfs_t
	return unix.Statfs(dir, &fs) == nil && !slices.Contains(networkFileSystems, uint32(fs.Type))
}

func (e *eventSource) read() {
	buffer := make([]byte, 4096)
	for {
		n, err := e.file.Read(buffer)
		if err != nil {
			return
		}
		for rest := buffer[:n]; len(rest) >= unix.SizeofInotifyEvent; {
			var event unix.InotifyEvent
			_, _ = binary.Decode(rest, binary.NativeEndian, &event)
			end := unix.SizeofInotifyEvent + int(event.Len)
			name := bytes.TrimRight(rest[unix.SizeofInotifyEvent:end], "\x00")
			rest = rest[end:]
			if e.isRelevant(event, string(name)) {
				notify(e.changed)
			}
		}
	}
}

func (e *eventSource) isRelevant(event unix.InotifyEvent, name string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if event.Mask&unix.IN_Q_OVERFLOW != 0 {
		return true
	}
	return slices.ContainsFunc(e.names[int(event.Wd)], func(pattern string) bool {
		matches, _ := filepath.Match(pattern, name)
		return matches || name == "" // An event without a name is about the folder itself.
	})
}
