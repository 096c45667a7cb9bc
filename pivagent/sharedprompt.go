package pivagent

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// errRetry sends a request back to the card. The PIN may be cached by now, and if it is not, the
// request opens a prompt of its own.
var errRetry = errors.New("the PIN may be cached now")

// abandonedTimeout is how long a prompt stays open after its clients have given up, as ssh does at
// its ConnectTimeout. It lets the user finish typing. Otherwise the rest of the PIN would go to the
// window behind the dialog.
const abandonedTimeout = 20 * time.Second

// sharedPrompts gives each card at most one PIN prompt at a time, however many requests
// need the PIN. It knows nothing of cards or dialogs. The zero value is ready for use.
//
// The first request opens the prompt, and the others join it. When it ends:
//
//	                                   the opener gets    the others get
//	the card accepted the PIN          its signature      errRetry
//	only the opener cannot be asked    the refusal        errRetry
//	cancelled, timed out, blocked      the refusal        the refusal
//
// A prompt outlives its opener. When nobody waits for it any more, it stays for
// abandonedTimeout, and the next request can still join it.
type sharedPrompts struct {
	mu    sync.Mutex
	open  map[uint32]*prompt // the open prompt of each card, by serial
	ended map[uint32]*prompt // the last prompt that ended, by serial
}

// A prompt is one PIN prompt, shared by the requests that wait for it.
type prompt struct {
	opener     Origin
	sendingPIN atomic.Bool // true from the user's answer until the card's response
	cancel     context.CancelCauseFunc
	done       chan struct{}

	// preempted is done when a command on a terminal joins. Such a command does not wait behind a
	// notification.
	preempted context.Context
	preempt   context.CancelFunc

	// Guarded by sharedPrompts.mu:
	waiters   int
	abandoned *time.Timer // nil unless all waiters have left at some point

	// Valid once done is closed:
	result     promptResult
	hadJoiners bool // more than one request was waiting at the end
}

// A promptResult is how a prompt ended.
type promptResult struct {
	pinErr error // why the card did not accept a PIN, or nil if it did

	// If pinErr is nil, these hold the result of the opener's own request.
	signed  signResult
	signErr error
}

func (r promptResult) forOpener() (signResult, error) {
	if r.pinErr != nil {
		return signResult{}, r.pinErr
	}
	return r.signed, r.signErr
}

func (r promptResult) forOthers() error {
	openerUnreachable := errors.Is(r.pinErr, errInterrupted) || OutcomeOf(r.pinErr) == NoPrompt
	if r.pinErr == nil || openerUnreachable {
		return errRetry
	}
	return r.pinErr
}

// lastEnded returns the card's most recently ended prompt. A request calls it before it queues for
// the card, and passes the result to join.
func (s *sharedPrompts) lastEnded(serial uint32) *prompt {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ended[serial]
}

// A promptFunc interacts with the user for a new prompt. It must return when ctx is done.
type promptFunc func(ctx context.Context, p *prompt) promptResult

// join returns the prompt that a request must wait for, and starts ask if the request is the one to
// open it.
//
// earlier is what lastEnded returned before the request queued for the card. If another prompt has
// ended since then, the request shares that prompt's result, so that one Cancel applies to every
// request that was already waiting.
func (s *sharedPrompts) join(
	ctx context.Context, serial uint32, earlier *prompt, o Origin, ask promptFunc,
) (p *prompt, opened bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.ended[serial]; p != earlier {
		return p, false
	}
	if p := s.open[serial]; p != nil {
		p.waiters++
		if p.abandoned != nil {
			p.abandoned.Stop()
		}
		return p, false
	}

	ctx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	p = &prompt{opener: o, cancel: cancel, done: make(chan struct{}), waiters: 1}
	p.preempted, p.preempt = context.WithCancel(context.Background())
	if s.open == nil {
		s.open = make(map[uint32]*prompt)
		s.ended = make(map[uint32]*prompt)
	}
	s.open[serial] = p
	go func() { s.end(serial, p, ask(ctx, p)) }()
	return p, true
}

func (s *sharedPrompts) end(serial uint32, p *prompt, result promptResult) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p.cancel(nil)
	if p.abandoned != nil && errors.Is(result.pinErr, errPromptTimeout) {
		result.pinErr = errRetry // Whoever is waiting now joined late, and gets a new prompt with a full timeout.
	}
	p.result = result
	p.hadJoiners = p.waiters > 1
	delete(s.open, serial)
	s.ended[serial] = p
	close(p.done)
}

// wait returns the request's result from the prompt that join gave it, or ctx's error if the
// request is cancelled first.
func (s *sharedPrompts) wait(ctx context.Context, p *prompt, opened bool) (signResult, error) {
	select {
	case <-p.done:
		if opened {
			return p.result.forOpener()
		}
		return signResult{}, p.result.forOthers()
	case <-ctx.Done():
		s.leave(p)
		return signResult{}, ctx.Err()
	}
}

func (s *sharedPrompts) leave(p *prompt) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p.waiters--
	if p.waiters == 0 {
		p.abandoned = time.AfterFunc(abandonedTimeout, func() { s.closeIfAbandoned(p) })
	}
}

// closeIfAbandoned closes a prompt unless a request is waiting for it.
func (s *sharedPrompts) closeIfAbandoned(p *prompt) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.waiters == 0 {
		p.cancel(errRetry) // A request that joins while the prompt is closing gets this error.
	}
}

// cancel closes a card's prompt, if it has one. Every waiting request gets cause.
func (s *sharedPrompts) cancel(serial uint32, cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.open[serial]; p != nil {
		p.cancel(cause)
	}
}

// cancelAll is cancel for every card.
func (s *sharedPrompts) cancelAll(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.open {
		p.cancel(cause)
	}
}
