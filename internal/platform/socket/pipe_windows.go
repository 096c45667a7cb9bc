package socket

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"

	"github.com/Microsoft/go-winio"

	"hwagent/internal/platform/clock"
)

// OpenSSHPipe is where ssh looks without SSH_AUTH_SOCK, and the only place where
// tsh does. It is never taken unasked: a machine has one, for all users and agents.
const OpenSSHPipe = `\\.\pipe\openssh-ssh-agent`

// DefaultAgentPath returns the named pipe of the ssh-agent side. Pipe names are
// shared by all users, so it has this user's SID in it.
func DefaultAgentPath() (string, error) {
	sid, err := currentUser()
	if err != nil {
		return "", err
	}
	return `\\.\pipe\hwagent-` + sid.String(), nil
}

// Serves reports whether an agent that was told to listen on path is reached by name.
func Serves(path, name string) bool {
	return slices.ContainsFunc(pipesFor(path), func(pipe string) bool { return strings.EqualFold(pipe, name) })
}

// pipesFor adds to OpenSSHPipe the default one, where commands and SSH configurations look.
func pipesFor(path string) []string {
	if own, err := DefaultAgentPath(); err == nil && strings.EqualFold(path, OpenSSHPipe) {
		return []string{path, own}
	}
	return []string{path}
}

// ListenAgent makes named pipes that only this user can open.
func ListenAgent(spec Spec) (net.Listener, error) {
	p := &pipes{path: spec.Path, accepted: make(chan accepted)}
	p.open, p.close = context.WithCancel(context.Background())
	for _, path := range pipesFor(spec.Path) {
		l, err := listenPipe(path)
		if err != nil && path == spec.Path && (spec.Retryable == nil || !spec.Retryable(err)) {
			p.close()
			return nil, err
		} else if err != nil {
			spec.Logger.Warn("waiting for the pipe to become free", "reason", err)
		}
		p.feeding.Go(func() { p.feed(path, l) })
	}
	return p, nil
}

func listenPipe(path string) (net.Listener, error) {
	if !strings.HasPrefix(path, `\\.\pipe\`) {
		return nil, fmt.Errorf(`%s is not a named pipe, such as \\.\pipe\hwagent`, path)
	}
	sid, err := currentUser()
	if err != nil {
		return nil, err
	}
	l, err := winio.ListenPipe(path, &winio.PipeConfig{SecurityDescriptor: fmt.Sprintf("D:P(A;;GA;;;%s)", sid)})
	if err != nil {
		if owner, alive := AgentOwner(path); alive {
			return nil, &InUseError{path, owner}
		}
	}
	return l, err
}

// DialAgent connects to an ssh-agent's named pipe.
func DialAgent(ctx context.Context, path string) (net.Conn, error) {
	return winio.DialPipeContext(ctx, path)
}

// pipes are one or two named pipes as one listener.
type pipes struct {
	path     string
	accepted chan accepted
	open     context.Context
	close    context.CancelFunc
	feeding  sync.WaitGroup
}

type accepted struct {
	conn net.Conn
	err  error
}

// feed passes on the connections to path. Without l, it first waits for the name.
func (p *pipes) feed(path string, l net.Listener) {
	for ; l == nil; l, _ = listenPipe(path) {
		if clock.Sleep(p.open, checkEvery) != nil {
			return
		}
	}
	defer l.Close()
	context.AfterFunc(p.open, func() { l.Close() })
	for {
		conn, err := l.Accept()
		select {
		case p.accepted <- accepted{conn, err}:
		case <-p.open.Done():
			if err == nil {
				conn.Close()
			}
			return
		}
	}
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case next := <-p.accepted:
		return next.conn, next.err
	case <-p.open.Done():
		return nil, net.ErrClosed
	}
}

func (p *pipes) Addr() net.Addr { return &net.UnixAddr{Net: "pipe", Name: p.path} }

func (p *pipes) Close() error {
	p.close()
	p.feeding.Wait()
	return nil
}
