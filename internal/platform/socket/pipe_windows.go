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

// OpenSSHPipe is where ssh looks for an agent if SSH_AUTH_SOCK is not set, and the only place where tsh
// does. hwagent listens there only on request, because all users and agents of a machine share this name.
const OpenSSHPipe = `\\.\pipe\openssh-ssh-agent`

// DefaultAgentPath returns the default named pipe of the SSH agent. Pipe names are shared by all users, so
// it contains this user's SID.
func DefaultAgentPath() (string, error) {
	sid, err := currentUser()
	if err != nil {
		return "", err
	}
	return `\\.\pipe\hwagent-` + sid.String(), nil
}

// Serves reports whether an agent that was told to listen on path can be reached at name.
func Serves(path, name string) bool {
	return slices.ContainsFunc(pipesFor(path), func(pipe string) bool { return strings.EqualFold(pipe, name) })
}

// pipesFor returns the pipes to listen on for path. An agent on OpenSSHPipe also listens on the default
// pipe, which commands and SSH configurations refer to.
func pipesFor(path string) []string {
	if own, err := DefaultAgentPath(); err == nil && strings.EqualFold(path, OpenSSHPipe) {
		return []string{path, own}
	}
	return []string{path}
}

// ListenAgent creates named pipes that only this user can open.
func ListenAgent(spec Spec) (net.Listener, error) {
	p := &pipeListener{path: spec.Path, accepted: make(chan acceptResult)}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	for _, path := range pipesFor(spec.Path) {
		l, err := listenPipe(path)
		if err != nil && path == spec.Path && (spec.Retryable == nil || !spec.Retryable(err)) {
			p.cancel()
			return nil, err
		} else if err != nil {
			spec.Logger.Warn("waiting for the pipe to become free", "reason", err)
		}
		p.loops.Go(func() { p.acceptLoop(path, l) })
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

// A pipeListener combines one or two named pipes into one listener.
type pipeListener struct {
	path     string
	accepted chan acceptResult
	ctx      context.Context
	cancel   context.CancelFunc
	loops    sync.WaitGroup
}

type acceptResult struct {
	conn net.Conn
	err  error
}

// acceptLoop passes the connections to path on to Accept. If l is nil, it first waits until the pipe's
// name is free.
func (p *pipeListener) acceptLoop(path string, l net.Listener) {
	for ; l == nil; l, _ = listenPipe(path) {
		if clock.Sleep(p.ctx, checkInterval) != nil {
			return
		}
	}
	defer l.Close()
	context.AfterFunc(p.ctx, func() { l.Close() })
	for {
		conn, err := l.Accept()
		select {
		case p.accepted <- acceptResult{conn, err}:
		case <-p.ctx.Done():
			if err == nil {
				conn.Close()
			}
			return
		}
	}
}

func (p *pipeListener) Accept() (net.Conn, error) {
	select {
	case next := <-p.accepted:
		return next.conn, next.err
	case <-p.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (p *pipeListener) Addr() net.Addr { return &net.UnixAddr{Net: "pipe", Name: p.path} }

func (p *pipeListener) Close() error {
	p.cancel()
	p.loops.Wait()
	return nil
}
