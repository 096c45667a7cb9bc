package sshagent

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"time"

	"hwagent/internal/openssh/wire"
	"hwagent/internal/platform/clock"
	"hwagent/pivagent"
)

// After each wrong password, the next is looked at a little later.
const (
	guessDelay    = 100 * time.Millisecond
	maxGuessDelay = 10 * time.Second
)

// A lock is the password of `ssh-add -x`. Whether it is engaged, the agent knows.
type lock struct {
	// Whoever has sent to turn may use the fields below it, so guesses over many
	// connections are as slow as over one.
	turn      chan struct{}
	salt, sum []byte
	delay     time.Duration
	notBefore time.Time
}

func (s *Server) locked() bool { return s.config.Agent.Suspended() }

func (l *lock) hash(password []byte) []byte {
	mac := hmac.New(sha256.New, l.salt)
	mac.Write(password)
	return mac.Sum(nil)
}

// withPassword runs change, in its turn, on the password in message.
func (l *lock) withPassword(ctx context.Context, message []byte, change func(password []byte) []byte) []byte {
	password, _, ok := wire.CutString(message[1:])
	if !ok {
		return failure
	}
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
		return change(password)
	case <-ctx.Done():
		return failure
	}
}

func (c *client) lockAgent(ctx context.Context, message []byte) []byte {
	l := &c.lock
	return l.withPassword(ctx, message, func(password []byte) []byte {
		if c.locked() {
			return c.refuseWith(pivagent.ErrLocked)
		}
		l.salt = []byte(rand.Text())
		l.sum = l.hash(password)
		c.config.Agent.Suspend()
		c.config.Logger.Info("locked", "caller", c.origin().Caller())
		c.relay(context.WithoutCancel(ctx), message, quickTimeout)
		return success
	})
}

func (c *client) unlockAgent(ctx context.Context, message []byte) []byte {
	l := &c.lock
	if !c.locked() { // but the upstream agent may be
		return orFailure(c.relay(ctx, message, slowTimeout))
	}
	return l.withPassword(ctx, message, func(password []byte) []byte {
		if !c.locked() || clock.Sleep(ctx, time.Until(l.notBefore)) != nil {
			return failure
		}
		if !hmac.Equal(l.hash(password), l.sum) {
			l.delay = min(l.delay+guessDelay, maxGuessDelay)
			l.notBefore = time.Now().Add(l.delay)
			_ = clock.Sleep(ctx, l.delay) // a guesser who leaves passes the wait on to the next
			return c.refuse(pivagent.Locked, "wrong password for unlocking the agent")
		}
		l.salt, l.sum, l.delay = nil, nil, 0
		c.config.Agent.Resume()
		c.config.Logger.Info("unlocked", "caller", c.origin().Caller())
		c.relay(context.WithoutCancel(ctx), message, quickTimeout)
		return success
	})
}
