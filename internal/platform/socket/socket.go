// Package socket claims the agent's sockets without taking them from a live
// agent, and keeps them in place.
package socket

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"hwagent/internal/platform/peer"
	"hwagent/internal/text"
)

const (
	checkEvery = 2 * time.Second
	lockWait   = 3 * time.Second
)

// InUseError means that a live agent has the socket.
type InUseError struct {
	Path  string
	Owner peer.Process // as far as it is known
}

func (e *InUseError) Error() string {
	return fmt.Sprintf("another agent (%s, PID %d) is listening on %s", text.Clean(cmp.Or(e.Owner.Name(), "unknown program")), e.Owner.PID, e.Path)
}

// A Spec describes a Unix socket and what goes with it.
type Spec struct {
	Path string
	// OwnFolder means that the folder is the agent's alone: it must be ours, and
	// is closed to others. Otherwise it may be shared, as /tmp is.
	OwnFolder bool
	Files     map[string][]byte // by name, to lie beside the socket
	// Patient makes Listen succeed beside a live agent, and take the place once it is free.
	Patient bool
	Logger  *slog.Logger
}

// A keeper is a listener that puts its files back when they are deleted.
type keeper struct {
	Spec
	closed chan struct{}
	bound  chan struct{} // closed once there is a listener

	mu       sync.Mutex
	listener *net.UnixListener
	file     fs.FileInfo // the socket as we made it
}

// Listen claims a socket, replacing a dead agent's. Closing the listener removes
// the files, unless another agent has taken the place.
func Listen(spec Spec) (net.Listener, error) {
	k := &keeper{Spec: spec, closed: make(chan struct{}), bound: make(chan struct{})}
	err := k.claim()
	if _, inUse := errors.AsType[*InUseError](err); inUse && spec.Patient {
		k.Logger.Warn("waiting for the socket to become free", "reason", err)
	} else if err != nil {
		return nil, err
	}
	go k.keep()
	return k, nil
}

// Owner returns the process that listens on a Unix socket, if one does.
func Owner(path string) (peer.Process, bool) {
	return ownerOf(net.DialTimeout("unix", path, time.Second))
}

// AgentOwner is Owner for the socket or pipe of an ssh-agent.
func AgentOwner(path string) (peer.Process, bool) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	return ownerOf(DialAgent(ctx, path))
}

func ownerOf(conn net.Conn, err error) (peer.Process, bool) {
	if err != nil {
		// A listener with a full backlog is stuck, but not dead.
		slow, ok := errors.AsType[net.Error](err)
		return peer.Process{}, ok && slow.Timeout()
	}
	defer conn.Close()
	p, _ := peer.Of(conn)
	return p, true
}

// claim is called with mu held, or before anyone else can see k.
func (k *keeper) claim() error {
	if len(k.Path) > maxPath {
		return fmt.Errorf("the socket path %s has %d bytes, but the limit is %d\nchoose a shorter one", k.Path, len(k.Path), maxPath)
	}
	dir := filepath.Dir(k.Path)
	if err := prepareFolder(dir, k.OwnFolder); err != nil {
		return err
	}
	// Two agents that start at once must not both take a dead socket for theirs.
	unlock, err := lockFolder(dir)
	if err != nil {
		return fmt.Errorf("locking %s: %w", dir, err)
	}
	defer unlock()
	if k.ours() {
		return k.writeFiles()
	}
	if owner, alive := Owner(k.Path); alive {
		return &InUseError{k.Path, owner}
	}
	if info, err := os.Lstat(k.Path); err == nil {
		if info.Mode()&fs.ModeSocket == 0 {
			return fmt.Errorf("%s exists and is not a socket\nmove it, or choose another path", k.Path)
		}
		if err := os.Remove(k.Path); err != nil {
			return err
		}
	}
	if err := k.writeFiles(); err != nil {
		return err
	}
	return k.bind()
}

func (k *keeper) bind() error {
	l, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: k.Path})
	if err != nil {
		return err
	}
	if err = os.Chmod(k.Path, 0o600); err == nil {
		k.file, err = os.Lstat(k.Path)
	}
	if err != nil {
		l.Close()
		return err
	}
	l.SetUnlinkOnClose(false)
	if k.listener != nil {
		k.listener.Close() // Accept moves on to the new one
	} else {
		close(k.bound)
	}
	k.listener = l
	return nil
}

func (k *keeper) ours() bool {
	info, err := os.Lstat(k.Path)
	return err == nil && k.file != nil && os.SameFile(info, k.file) && info.Mode()&fs.ModeSocket != 0
}

func (k *keeper) beside(name string) string { return filepath.Join(filepath.Dir(k.Path), name) }

func (k *keeper) has(name string) bool {
	content, err := os.ReadFile(k.beside(name))
	return err == nil && bytes.Equal(content, k.Files[name])
}

// writeFiles renames each file into place, so that no client reads half of one.
func (k *keeper) writeFiles() error {
	for name, content := range k.Files {
		temp := k.beside(name + ".new")
		_ = os.Remove(temp)
		if err := os.WriteFile(temp, content, 0o600); err != nil {
			return err
		}
		if err := os.Rename(temp, k.beside(name)); err != nil {
			return err
		}
	}
	return nil
}

func (k *keeper) keep() {
	reported := ""
	for tick := time.Tick(checkEvery); ; {
		select {
		case <-k.closed:
			return
		case <-tick:
		}
		switch repaired, err := k.repair(); {
		case err != nil && err.Error() != reported:
			reported = err.Error()
			k.Logger.Warn("cannot put the socket back yet", "reason", err)
		case repaired:
			reported = ""
			k.Logger.Warn("the socket and its files are back in place", "socket", k.Path)
		}
	}
}

func (k *keeper) repair() (repaired bool, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	intact := k.ours()
	for name := range k.Files {
		intact = intact && k.has(name)
	}
	if intact || k.isClosed() {
		return false, nil
	}
	err = k.claim()
	return err == nil, err
}

func (k *keeper) isClosed() bool {
	select {
	case <-k.closed:
		return true
	default:
		return false
	}
}

func (k *keeper) current() *net.UnixListener {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.listener
}

func (k *keeper) Accept() (net.Conn, error) {
	select {
	case <-k.bound:
	case <-k.closed:
	}
	for l := k.current(); l != nil; l = k.current() {
		if conn, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
			return conn, err
		}
	}
	return nil, net.ErrClosed
}

func (k *keeper) Addr() net.Addr { return &net.UnixAddr{Net: "unix", Name: k.Path} }

func (k *keeper) Close() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.isClosed() {
		return nil
	}
	if close(k.closed); k.listener == nil {
		return nil
	}
	for name := range k.Files {
		if k.has(name) {
			_ = os.Remove(k.beside(name))
		}
	}
	if k.ours() {
		_ = os.Remove(k.Path)
	}
	l := k.listener
	k.listener = nil
	return l.Close()
}
