package sshagent

import (
	"encoding/json"
	"path/filepath"
	"sync"
	"time"

	"hwagent/internal/platform/peer"
	"hwagent/internal/route/intent"
	"hwagent/pivagent"
)

const maxCallers = 4096

// A caller is what is known about a client process: its intent, and whether it has logged in yet. The exported
// fields are stored in the sessions file.
type caller struct {
	intent.Intent
	IsGuessed bool `json:"is_guessed"` // true if the intent comes from guessCaller

	hasIntent bool // true if the intent was received from `hwagent route` or `hwagent proxy`
	login     loginKind
}

// A loginKind says whether an ssh has made its first connection, and whether that had a session bind.
type loginKind int

const (
	noLoginYet loginKind = iota
	loginWithoutBind
	loginWithBind // OpenSSH 8.9 or later, which also binds each connection that it forwards
)

// handleIntent stores the intent that `hwagent route` or `hwagent proxy` sends. A sender can describe only its own
// parent or grandparent, and can name only an agent socket that it can reach itself.
func (c *client) handleIntent(body []byte) []byte {
	if !c.mayControl() {
		return c.refuse(pivagent.ForwardingDenied, "a forwarded connection cannot send routing information to the agent")
	}
	var in intent.Intent
	if json.Unmarshal(body, &in) != nil {
		return failure
	}
	if in.IsUncertain || !canReach(c.peer.PID, in.Agent) {
		in.Agent = ""
	}
	pid := peer.ParentOf(c.peer.PID)
	if in.BehindShell {
		pid = peer.ParentOf(pid)
	}
	c.callers.setIntent(pid, in)
	return success
}

// canReach reports whether socket is an absolute path that the process can resolve in its own file system.
func canReach(pid int, socket string) bool {
	if !filepath.IsAbs(socket) {
		return false
	}
	_, release, err := peer.ResolvePath(pid, socket)
	if err == nil {
		release()
	}
	return err == nil
}

// A callerTable remembers the most recent maxCallers processes.
type callerTable struct {
	mu    sync.Mutex
	byID  map[peer.ID]caller
	order []peer.ID // the keys of byID, oldest first
	// newestEvicted is the most recently started process that was evicted from byID, or the daemon itself if there
	// is none. The intent of a process that did not start after it may have been lost.
	newestEvicted peer.ID

	lastProxy    string // the Teleport proxy of the most recent intent
	lastIntentAt time.Time
}

// setIntent stores the intent of a process. A repeated intent does not replace an earlier one.
func (c *callerTable) setIntent(pid int, in intent.Intent) {
	id := peer.Identify(pid)
	c.mu.Lock()
	defer c.mu.Unlock()
	before := c.byID[id]
	if in.IsRepeat && before.hasIntent {
		return
	}
	c.put(id, caller{Intent: in, hasIntent: true, login: before.login})
	c.lastProxy, c.lastIntentAt = in.Proxy, time.Now()
}

func (c *callerTable) find(pid int) caller {
	id := peer.Identify(pid)
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.byID[id]
}

// claimLogin records that an ssh has connected, and reports whether this is its first connection. It marks the
// caller as uncertain if its intent may have been lost.
func (c *callerTable) claimLogin(pid int, isBound bool) (info caller, isFirst bool) {
	id := peer.Identify(pid)
	c.mu.Lock()
	defer c.mu.Unlock()
	info = c.byID[id]
	if info.login != noLoginYet {
		return info, false
	}
	if !info.hasIntent && !id.StartedAfter(c.newestEvicted) {
		info.IsUncertain = true
	}
	info.login = loginWithoutBind
	if isBound {
		info.login = loginWithBind
	}
	c.put(id, info)
	return info, true
}

// recentProxy returns the proxy of the most recent intent, if that is at most a minute old. It is the best guess
// for a client behind a relay, whose own process cannot be seen.
func (c *callerTable) recentProxy() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.lastIntentAt) > time.Minute {
		return ""
	}
	return c.lastProxy
}

// put stores a caller, and evicts the oldest one if the table is full. c.mu must be held.
func (c *callerTable) put(id peer.ID, info caller) {
	if c.byID == nil {
		c.byID = make(map[peer.ID]caller)
	}
	if _, isKnown := c.byID[id]; !isKnown {
		c.order = append(c.order, id)
	}
	c.byID[id] = info
	if len(c.order) > maxCallers {
		if c.order[0].StartedAfter(c.newestEvicted) {
			c.newestEvicted = c.order[0]
		}
		delete(c.byID, c.order[0])
		c.order = c.order[1:]
	}
}
