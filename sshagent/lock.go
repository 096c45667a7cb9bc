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

// Each wrong password increases the delay before the next one is checked.
const (
	unlockDelayStep = 100 * time.Millisecond
	maxUnlockDelay  = 10 * time.Second
)

// A passwordLock holds the password hash of `ssh-add -x`. The locked state itself is kept by pivagent.Agent.
type passwordLock struct {
	// semaphore guards the fields below. It is held during the delay, so guessing over many connections is as slow
	// as over one.
	semaphore chan struct{}
	salt, sum []byte
	delay     time.Duration
	notBefore time.Time
}

func (s *Server) locked() bool { return s.config.Agent.Suspended() }

func (l *passwordLock) hash(password []byte) []byte {
	mac := hmac.New(sha256.New, l.salt)
	mac.Write(password)
	return mac.Sum(nil)
}

// withPassword calls change with the password in message, while holding the semaphore.
func (l *passwordLock) withPassword(ctx context.Context, message []byte, change func(password []byte) []byte) []byte {
	password, _, ok := wire.CutString(message[1:])
	if !ok {
		return failure
	}
	select {
	case l.semaphore <- struct{}{}:
		defer func() { <-l.semaphore }()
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
	if !c.locked() { // The upstream agent may still be locked.
		return orFailure(c.relay(ctx, message, slowTimeout))
	}
	return l.withPassword(ctx, message, func(password []byte) []byte {
		if !c.locked() || clock.Sleep(ctx, time.Until(l.notBefore)) != nil {
			return failure
		}
		if !hmac.Equal(l.hash(password), l.sum) {
			l.delay = min(l.delay+unlockDelayStep, maxUnlockDelay)
			l.notBefore = time.Now().Add(l.delay)
			_ = clock.Sleep(ctx, l.delay) // If the client disconnects, notBefore delays the next attempt instead.
			return c.refuse(pivagent.Locked, "wrong password for unlocking the agent")
		}
		l.salt, l.sum, l.delay = nil, nil, 0
		c.config.Agent.Resume()
		c.config.Logger.Info("unlocked", "caller", c.origin().Caller())
		c.relay(context.WithoutCancel(ctx), message, quickTimeout)
		return success
	})
}
