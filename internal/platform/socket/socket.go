// Package socket creates the agent's sockets without taking them from a running agent, and recreates them
// if they are deleted.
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

const checkInterval = 2 * time.Second

// A Spec describes a Unix socket and the files that belong with it.
type Spec struct {
	Path string
	// OwnFolder means that only the agent uses the socket's folder. The folder must then belong to this
	// user, and is made private. Otherwise it may be shared, as /tmp is.
	OwnFolder bool
	Files     map[string][]byte // the contents of files to write next to the socket, by name
	// Retryable, if not nil, selects the errors that do not make Listen fail. The listener then keeps
	// trying to create the socket in the background.
	Retryable func(error) bool
	// ReportError, if not nil, is called with the reason why the socket could not be created, and with nil
	// once it exists.
	ReportError func(error)
	Logger      *slog.Logger
}

// A repairingListener is a listener that recreates its socket and files when they are deleted.
type repairingListener struct {
	Spec
	ctx       context.Context // cancelled by Close
	cancel    context.CancelFunc
	lastError string        // the text of the last error, or "" if the socket is in place
	bound     chan struct{} // closed once there is a listener

	mu       sync.Mutex
	listener *net.UnixListener
	file     fs.FileInfo // the socket file that this listener created
}

// Listen creates a socket, replacing that of an agent that has died. Closing the listener removes the
// socket and its files, unless another agent has replaced them.
func Listen(spec Spec) (net.Listener, error) {
	r := &repairingListener{Spec: spec, bound: make(chan struct{})}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	err := r.claim()
	if err != nil && (spec.Retryable == nil || !spec.Retryable(err)) {
		return nil, err
	}
	r.report(err)
	go r.monitor()
	return r, nil
}

// monitor repairs the socket and its files whenever one of them changes. After an error it polls instead,
// because no file changes when another agent dies.
func (r *repairingListener) monitor() {
	watcher := watch.New()
	defer watcher.Close()
	paths := []string{watch.Literal(r.Path)}
	for name := range r.Files {
		paths = append(paths, watch.Literal(r.siblingPath(name)))
	}
	for {
		watcher.Watch(paths...)
		if r.lastError == "" && r.isIntact() && watcher.Wait(r.ctx) != nil {
			return
		}
		// Give a program that is replacing the socket time to finish.
		if clock.Sleep(r.ctx, checkInterval) != nil {
			return
		}
		repaired, err := r.repair()
		r.report(err)
		if repaired {
			r.Logger.Warn("restored the socket and its files", "socket", r.Path)
		}
	}
}

func (r *repairingListener) report(err error) {
	if r.ReportError != nil {
		r.ReportError(err)
	}
	if err == nil {
		r.lastError = ""
	} else if err.Error() != r.lastError {
		r.lastError = err.Error()
		r.Logger.Warn("cannot create the socket yet", "reason", err)
	}
}

func (r *repairingListener) isIntact() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for name := range r.Files {
		if !r.isFileIntact(name) {
			return false
		}
	}
	return r.ownsSocket()
}

func (r *repairingListener) repair() (repaired bool, err error) {
	if r.isIntact() {
		return false, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return false, nil
	}
	err = r.claim()
	return err == nil, err
}

func (r *repairingListener) current() *net.UnixListener {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.listener
}

func (r *repairingListener) Accept() (net.Conn, error) {
	select {
	case <-r.bound:
	case <-r.ctx.Done():
	}
	for l := r.current(); l != nil; l = r.current() {
		if conn, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
			return conn, err
		}
	}
	return nil, net.ErrClosed
}

func (r *repairingListener) Addr() net.Addr { return &net.UnixAddr{Net: "unix", Name: r.Path} }

func (r *repairingListener) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return nil
	}
	r.cancel()
	if r.listener == nil {
		return nil
	}
	for name := range r.Files {
		if r.isFileIntact(name) {
			_ = os.Remove(r.siblingPath(name))
		}
	}
	if r.ownsSocket() {
		_ = os.Remove(r.Path)
	}
	l := r.listener
	r.listener = nil
	return l.Close()
}
