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

// A caller is what is known of a process that our lines have led here.
type caller struct {
	intent.Intent
	IsGuessed bool `json:"is_guessed"`

	isTold bool
	login  loginKind
}

// A loginKind is how an ssh has made its first connection.
type loginKind int

const (
	noLoginYet loginKind = iota
	withoutBind
	withBind // as from OpenSSH 8.9 on, which also binds each connection that it forwards
)

// takeIntent believes a sender only about its own parents, and only about a socket that it can reach itself.
func (c *client) takeIntent(body []byte) []byte {
	if !c.mayControl() {
		return c.refuse(pivagent.ForwardingDenied, "a forwarded connection cannot tell the agent anything")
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
	c.callers.tell(pid, in)
	return success
}

func canReach(pid int, socket string) bool {
	if !filepath.IsAbs(socket) {
		return false
	}
	_, release, err := peer.Reach(pid, socket)
	if err == nil {
		release()
	}
	return err == nil
}

// callers remembers the latest ones.
type callers struct {
	mu    sync.Mutex
	known map[peer.ID]caller
	order []peer.ID // the keys of known, the oldest first
	// forgotten is the youngest process that has been dropped from known, or else the daemon itself.
	// An intent for a process that is no younger may have been lost.
	forgotten peer.ID

	lastProxy string
	lastTold  time.Time
}

func (c *callers) tell(pid int, in intent.Intent) {
	id := peer.Identify(pid)
	c.mu.Lock()
	defer c.mu.Unlock()
	before := c.known[id]
	if in.IsRepeat && before.isTold {
		return
	}
	c.put(id, caller{Intent: in, isTold: true, login: before.login})
	c.lastProxy, c.lastTold = in.Proxy, time.Now()
}

func (c *callers) find(pid int) caller {
	id := peer.Identify(pid)
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.known[id]
}

// takeLogin reports true only the first time for each process.
func (c *callers) takeLogin(pid int, isBound bool) (who caller, isFirst bool) {
	id := peer.Identify(pid)
	c.mu.Lock()
	defer c.mu.Unlock()
	who = c.known[id]
	if who.login != noLoginYet {
		return who, false
	}
	if !who.isTold && !id.StartedAfter(c.forgotten) {
		who.IsUncertain = true
	}
	who.login = withoutBind
	if isBound {
		who.login = withBind
	}
	c.put(id, who)
	return who, true
}

// recentProxy is for a client behind a relay, which hides whose ssh it is.
func (c *callers) recentProxy() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.lastTold) > time.Minute {
		return ""
	}
	return c.lastProxy
}

func (c *callers) put(id peer.ID, who caller) {
	if c.known == nil {
		c.known = make(map[peer.ID]caller)
	}
	if _, isKnown := c.known[id]; !isKnown {
		c.order = append(c.order, id)
	}
	c.known[id] = who
	if len(c.order) > maxCallers {
		if c.order[0].StartedAfter(c.forgotten) {
			c.forgotten = c.order[0]
		}
		delete(c.known, c.order[0])
		c.order = c.order[1:]
	}
}
