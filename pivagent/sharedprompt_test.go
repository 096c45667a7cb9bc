package pivagent

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"hwagent/internal/faketime"
)

// A promptHarness runs requests against sharedPrompts. Each request is named by a letter, and those
// with a capital letter are for a second card.
type promptHarness struct {
	*testing.T
	prompts sharedPrompts
	earlier map[string]*prompt // lastEnded for each request that is queueing for the card
	leave   map[string]context.CancelFunc
	answers map[string]chan promptResult // the user's answers, by the request that opened the prompt
	seen    chan string
}

var promptResults = map[string]promptResult{
	"accepted":    {signed: signResult{signature: []byte("signature")}},
	"untouched":   {signErr: errMissedTouch},
	"cancelled":   {pinErr: refuse(Declined, "")},
	"timed-out":   {pinErr: errPromptTimeout},
	"blocked":     {pinErr: errBlocked},
	"unreachable": {pinErr: refuse(NoPrompt, "")},
	"interrupted": {pinErr: errInterrupted},
}

func serialOf(name string) uint32 {
	if name == strings.ToUpper(name) {
		return 2
	}
	return 1
}

// play applies one event, and returns what followed from it.
func (r *promptHarness) applyEvent(event string) (seen []string) {
	name, verb, _ := strings.Cut(event, ":")
	pause, parseErr := time.ParseDuration(event)
	ending, ends := promptResults[verb]
	switch {
	case parseErr == nil:
		time.Sleep(pause)
	case event == "unlock":
		r.prompts.cancel(1, errRetry)
	case event == "lock":
		r.prompts.cancelAll(ErrLocked)
	case verb == "queues":
		r.earlier[name] = r.prompts.lastEnded(serialOf(name))
	case verb == "needs":
		r.needPIN(name)
	case verb == "leaves":
		r.leave[name]()
	case ends:
		r.answers[name] <- ending
	default:
		r.Fatal("unknown event ", event)
	}
	synctest.Wait()
	for len(r.seen) > 0 {
		seen = append(seen, <-r.seen)
	}
	return seen
}

func (r *promptHarness) needPIN(name string) {
	earlier, queued := r.earlier[name]
	if !queued {
		earlier = r.prompts.lastEnded(serialOf(name))
	}
	ctx, leave := context.WithCancel(r.Context())
	answers := make(chan promptResult, 1)
	r.leave[name], r.answers[name] = leave, answers
	ask := func(ctx context.Context, _ *prompt) promptResult {
		r.seen <- name + ":opens"
		select {
		case result := <-answers:
			return result
		case <-ctx.Done():
			r.seen <- name + ":closes"
			return promptResult{pinErr: context.Cause(ctx)}
		}
	}
	p, opened := r.prompts.join(ctx, serialOf(name), earlier, Origin{}, ask)
	go func() {
		signed, err := r.prompts.wait(ctx, p, opened)
		if errors.Is(err, errRetry) {
			r.seen <- name + "=again"
			return
		}
		r.seen <- name + "=" + cmp.Or(string(signed.signature), string(OutcomeOf(toRefusal(err, 0))))
	}()
}

func TestWaitingRequestsShareOnePrompt(t *testing.T) {
	const three = "a:needs b:needs c:needs "
	for _, c := range []struct{ events, want string }{
		{three, "a:opens"},
		{three + "a:accepted", "a:opens a=signature b=again c=again"},
		{three + "a:untouched", "a:opens a=missed-touch b=again c=again"},
		{three + "a:cancelled", "a:opens a=declined b=declined c=declined"},
		{three + "a:blocked", "a:opens a=pin-blocked b=pin-blocked c=pin-blocked"},
		{three + "a:unreachable", "a:opens a=no-prompt b=again c=again"},
		{three + "a:interrupted", "a:opens a=declined b=again c=again"},

		// A request that is still in the card's queue shares the result. A later one does not.
		{"b:queues a:needs a:cancelled b:needs", "a:opens a=declined b=declined"},
		{"a:needs b:queues a:accepted b:needs", "a:opens a=signature b=again"},
		{"a:needs b:queues a:cancelled c:needs b:needs", "a:opens a=declined c:opens b=declined"},
		{"a:needs a:cancelled b:needs", "a:opens a=declined b:opens"},

		{"a:needs b:needs a:leaves 50s a:accepted", "a:opens a=client-left b=again"},
		{"a:needs b:needs b:leaves 50s a:accepted", "a:opens b=client-left a=signature"},

		// An abandoned prompt stays for 20 s, for the next attempt.
		{"a:needs b:needs a:leaves b:leaves 19s", "a:opens a=client-left b=client-left"},
		{"a:needs a:leaves 20s b:needs", "a:opens a=client-left a:closes b:opens"},
		{"a:needs a:leaves 19s b:needs 30s a:accepted", "a:opens a=client-left b=again"},
		{"a:needs a:leaves 15s b:needs b:leaves 15s", "a:opens a=client-left b=client-left"},
		{"a:needs a:leaves 15s b:needs b:leaves 20s", "a:opens a=client-left b=client-left a:closes"},
		{"a:needs a:leaves b:needs a:cancelled", "a:opens a=client-left b=declined"},
		{"a:needs a:leaves b:needs a:timed-out", "a:opens a=client-left b=again"},
		{"a:needs b:needs a:timed-out", "a:opens a=prompt-timeout b=prompt-timeout"},
		{"a:needs a:leaves lock", "a:opens a=client-left a:closes"},

		{"a:needs B:needs a:cancelled", "a:opens B:opens a=declined"},
		{"B:queues a:needs a:cancelled B:needs", "a:opens a=declined B:opens"},
		{"a:needs b:needs C:needs unlock", "a:opens C:opens a:closes a=again b=again"},
		{"a:needs B:needs lock", "a:opens B:opens B:closes B=locked a:closes a=locked"},
	} {
		faketime.Test(t, func(t *testing.T) {
			r := &promptHarness{
				T: t, seen: make(chan string, 100), earlier: make(map[string]*prompt),
				leave: make(map[string]context.CancelFunc), answers: make(map[string]chan promptResult),
			}
			defer r.prompts.cancelAll(ErrLocked)
			var got []string
			for event := range strings.FieldsSeq(c.events) {
				got = append(got, slices.Sorted(slices.Values(r.applyEvent(event)))...)
			}
			if got := strings.Join(got, " "); got != c.want {
				t.Errorf("after %q:\n got %s\nwant %s", c.events, got, c.want)
			}
		})
	}
}
