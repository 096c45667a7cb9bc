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
	// A folder on the way to a file is only watched for its entries. It may be the home
	// folder or /tmp, where others write all day.
	entryEvents = unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVE | unix.IN_DELETE_SELF | unix.IN_MOVE_SELF
	fileEvents  = entryEvents | unix.IN_CLOSE_WRITE | unix.IN_ATTRIB
)

// recheckEvery catches what no event tells, such as a new name for a folder further up.
const recheckEvery = 10 * time.Minute

// remote are the file systems on which another machine's changes cause no event.
var remote = []uint32{
	unix.NFS_SUPER_MAGIC, unix.SMB_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC,
	unix.AFS_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.V9FS_MAGIC, unix.FUSE_SUPER_MAGIC,
}

// events are inotify's. fsnotify cannot watch a folder for its entries alone, and so would wake us at each write in the home folder.
type events struct {
	fd      int
	file    *os.File
	changed chan struct{}

	mu    sync.Mutex
	names map[int][]string // by watch: the patterns for the names in that folder that matter
}

func newEvents() *events {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return nil
	}
	e := &events{fd: fd, file: os.NewFile(uintptr(fd), "inotify"), changed: make(chan struct{}, 1)}
	go e.read()
	return e
}

func (e *events) close() { e.file.Close() }

// watch returns how often the files must be looked at all the same.
func (e *events) watch(patterns []string) time.Duration {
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
		return recheckEvery
	}
	return pollEvery
}

// descend watches the folders under dir in which the next of parts can come or go.
func (e *events) descend(dir string, parts []string) (complete bool) {
	if len(parts) == 1 {
		return e.add(dir, parts[0], fileEvents)
	}
	complete = true
	// A folder that is there and has a fixed name tells of its own end.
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

func (e *events) add(dir, name string, mask uint32) bool {
	watch, err := unix.InotifyAddWatch(e.fd, dir, mask|unix.IN_ONLYDIR|unix.IN_MASK_ADD)
	if err != nil {
		return false
	}
	e.names[watch] = append(e.names[watch], name)
	var fs unix.Statfs_t
	return unix.Statfs(dir, &fs) == nil && !slices.Contains(remote, uint32(fs.Type))
}

func (e *events) read() {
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
			if e.matters(event, string(name)) {
				signal(e.changed)
			}
		}
	}
}

func (e *events) matters(event unix.InotifyEvent, name string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if event.Mask&unix.IN_Q_OVERFLOW != 0 {
		return true
	}
	return slices.ContainsFunc(e.names[int(event.Wd)], func(pattern string) bool {
		fits, _ := filepath.Match(pattern, name)
		return fits || name == "" // without a name, it is about the folder itself
	})
}
