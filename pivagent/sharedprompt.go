package pivagent

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// errStartOver sends a request back to the card: the PIN may be known by now, and
// if it is not, the request opens a prompt of its own.
var errStartOver = errors.New("the PIN may be known now")

// stayAbandoned lets the person finish typing when a client gives up, as ssh does at its
// ConnectTimeout. Else the rest of the PIN would go to the window behind the dialog.
const stayAbandoned = 20 * time.Second

// sharedPrompts gives each card at most one PIN prompt at a time, however many requests
// need the PIN. It knows nothing of cards or dialogs. The zero value is ready for use.
//
// The first request opens the prompt, and the others join it. When it ends:
//
//	                                   the opener gets    the others get
//	the card accepted the PIN          its signature      errStartOver
//	only the opener cannot be asked    the refusal        errStartOver
//	cancelled, timed out, blocked      the refusal        the refusal
//
// A prompt outlives its opener. When nobody waits for it any more, it stays for
// stayAbandoned, and the next request can still join it.
type sharedPrompts struct {
	mu    sync.Mutex
	open  map[uint32]*prompt // by serial
	ended map[uint32]*prompt // the last that did, by serial
}

type prompt struct {
	opener     Origin
	sendingPIN atomic.Bool // the person has answered, and the card has not yet
	cancel     context.CancelCauseFunc
	done       chan struct{}

	// wanted ends when a command on a terminal joins. Such a command does not wait behind a notification.
	wanted context.Context
	want   context.CancelFunc

	// Guarded by sharedPrompts.mu:
	waiters   int
	abandoned *time.Timer // nil unless all who waited have left at some time

	// Valid once done is closed:
	result     promptResult
	hadJoiners bool // more than one request was waiting at the end
}

// A promptResult is how a prompt ended.
type promptResult struct {
	pinErr error // why no right PIN reached the card

	// If pinErr is nil, what came of the opener's own request:
	signed  answer
	signErr error
}

func (r promptResult) forOpener() (answer, error) {
	if r.pinErr != nil {
		return answer{}, r.pinErr
	}
	return r.signed, r.signErr
}

func (r promptResult) forOthers() error {
	openerUnreachable := errors.Is(r.pinErr, errInterrupted) || OutcomeOf(r.pinErr) == NoPrompt
	if r.pinErr == nil || openerUnreachable {
		return errStartOver
	}
	return r.pinErr
}

// lastEnded returns what a request must note before it queues for the card, for join.
func (s *sharedPrompts) lastEnded(serial uint32) *prompt {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ended[serial]
}

// An asker holds the dialogue of a new prompt, until ctx ends.
type asker func(ctx context.Context, p *prompt) promptResult

// join returns the prompt that a request must wait for, and starts ask if the request
// is the one to open it. A prompt that ended while the request queued for the card, and
// so is not the earlier one that it noted, counts as its own: one Cancel is for all.
func (s *sharedPrompts) join(
	ctx context.Context, serial uint32, earlier *prompt, o Origin, ask asker,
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
	p.wanted, p.want = context.WithCancel(context.Background())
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
	if p.abandoned != nil && errors.Is(result.pinErr, errTimeout) {
		result.pinErr = errStartOver // whoever waits now came late, and gets a full time
	}
	p.result = result
	p.hadJoiners = p.waiters > 1
	delete(s.open, serial)
	s.ended[serial] = p
	close(p.done)
}

// wait returns a request's part in the result of the prompt that join gave it, or
// ctx's error if the request leaves first.
func (s *sharedPrompts) wait(ctx context.Context, p *prompt, opened bool) (answer, error) {
	select {
	case <-p.done:
		if opened {
			return p.result.forOpener()
		}
		return answer{}, p.result.forOthers()
	case <-ctx.Done():
		s.leave(p)
		return answer{}, ctx.Err()
	}
}

func (s *sharedPrompts) leave(p *prompt) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p.waiters--
	if p.waiters == 0 {
		p.abandoned = time.AfterFunc(stayAbandoned, func() { s.closeIfAbandoned(p) })
	}
}

// closeIfAbandoned takes a prompt down unless a request waits for it.
func (s *sharedPrompts) closeIfAbandoned(p *prompt) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.waiters == 0 {
		p.cancel(errStartOver) // which is for a request that joins while it closes
	}
}

// cancel takes a card's prompt down, if it has one. All who wait get cause.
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
