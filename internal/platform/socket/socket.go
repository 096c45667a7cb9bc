// Package socket claims the agent's sockets without taking them from a live
// agent, and keeps them in place.
package socket

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"sync"
	"time"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/watch"
)

const checkEvery = 2 * time.Second

// A Spec describes a Unix socket and what goes with it.
type Spec struct {
	Path string
	// OwnFolder means that the folder is the agent's alone: it must be ours, and
	// is closed to others. Otherwise it may be shared, as /tmp is.
	OwnFolder bool
	Files     map[string][]byte // by name, to lie beside the socket
	// Retryable, if not nil, says which errors Listen outlasts: it then succeeds, and
	// takes the place as soon as it can.
	Retryable func(error) bool
	// ReportError, if not nil, is told why the socket is not in place, and nil once it is.
	ReportError func(error)
	Logger      *slog.Logger
}

// A keeper is a listener that puts its files back when they are deleted.
type keeper struct {
	Spec
	open     context.Context // ends at Close
	close    context.CancelFunc
	reported string        // the last trouble
	bound    chan struct{} // closed once there is a listener

	mu       sync.Mutex
	listener *net.UnixListener
	file     fs.FileInfo // the socket as we made it
}

// Listen claims a socket, replacing a dead agent's. Closing the listener removes
// the files, unless another agent has taken the place.
func Listen(spec Spec) (net.Listener, error) {
	k := &keeper{Spec: spec, bound: make(chan struct{})}
	k.open, k.close = context.WithCancel(context.Background())
	err := k.claim()
	if err != nil && (spec.Retryable == nil || !spec.Retryable(err)) {
		return nil, err
	}
	k.report(err)
	go k.keep()
	return k, nil
}

// keep sleeps until one of the files changes. While there is trouble it looks again and
// again, since no file tells when another agent has died.
func (k *keeper) keep() {
	watcher := watch.New()
	defer watcher.Close()
	paths := []string{watch.Literal(k.Path)}
	for name := range k.Files {
		paths = append(paths, watch.Literal(k.beside(name)))
	}
	for {
		watcher.Watch(paths...)
		if k.reported == "" && k.isIntact() && watcher.Wait(k.open) != nil {
			return
		}
		// A program that is taking the place over gets the time to do so.
		if clock.Sleep(k.open, checkEvery) != nil {
			return
		}
		repaired, err := k.repair()
		k.report(err)
		if repaired {
			k.Logger.Warn("the socket and its files are back in place", "socket", k.Path)
		}
	}
}

func (k *keeper) report(err error) {
	if k.ReportError != nil {
		k.ReportError(err)
	}
	if err == nil {
		k.reported = ""
	} else if err.Error() != k.reported {
		k.reported = err.Error()
		k.Logger.Warn("cannot put the socket in place yet", "reason", err)
	}
}

func (k *keeper) isIntact() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	for name := range k.Files {
		if !k.has(name) {
			return false
		}
	}
	return k.ours()
}

func (k *keeper) repair() (repaired bool, err error) {
	if k.isIntact() {
		return false, nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.open.Err() != nil {
		return false, nil
	}
	err = k.claim()
	return err == nil, err
}

func (k *keeper) current() *net.UnixListener {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.listener
}

func (k *keeper) Accept() (net.Conn, error) {
	select {
	case <-k.bound:
	case <-k.open.Done():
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
	if k.open.Err() != nil {
		return nil
	}
	k.close()
	if k.listener == nil {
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
