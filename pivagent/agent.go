// Package pivagent decides which YubiKey keys are exposed, and turns a request
// into a signature. Every endpoint signs through [Agent.Sign].
//
// To follow a request, read sign.go from the top. The other files are:
//
//   - request.go: the request, its origin and its validation
//   - slot.go: the check that a slot is marked for Teleport and holds the requested key
//   - pin.go: the only places where the agent spends a PIN try
//   - prompt.go, prompttext.go, prompter.go: asking the user for the PIN
//   - sharedprompt.go: what happens when several requests need the PIN at once
//   - background.go: notifications instead of dialogs for background programs
//   - notifications.go: asking the user to insert or touch the card
//   - unlock.go: PINs that were typed into a command
//   - sleep.go: wiping the PINs after the machine has slept
//   - warmup.go: the shortcut for tsh's warm-up requests
//   - unattended.go: predicting whether a request would need the user
//   - trust.go, forwarding.go: requests from other machines
//   - identities.go, offer.go: which keys and certificates are listed, and to which host
//   - errors.go, history.go, status.go: outcome codes, the log and the status report
package pivagent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"hwagent/certs"
	"hwagent/internal/card"
	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/harden"
	"hwagent/internal/platform/peer"
	"hwagent/internal/yubikey"
)

// MaxTTL is the longest that Teleport lets a PIN be cached.
const MaxTTL = time.Hour

// Config configures an Agent.
type Config struct {
	Prompter Prompter      // Prompter is required.
	Local    LocalPrompter // Local, if not nil, replaces Prompter for requests known to be local.
	Homes    []string      // Homes are the tsh home directories.
	Logger   *slog.Logger  // Logger defaults to slog.Default().

	// DefaultTTL applies when neither the request nor a login gives a TTL.
	DefaultTTL time.Duration
	// MaxTTL is a ceiling on every TTL. At 0, no PIN is ever cached.
	MaxTTL time.Duration

	Forwarding Forwarding // Forwarding defaults to Warn.
}

// An Agent signs with the marked slots of all attached YubiKeys. It is safe for
// concurrent use.
type Agent struct {
	config  Config
	cards   *card.Pool
	logins  *certs.Store
	slept   func() bool // reports whether the machine has slept since the last call
	jobOf   func(pid int) (job peer.Job, alive bool)
	stop    context.CancelFunc
	started time.Time

	pinAccepted chan struct{} // wakes watchSleep

	pending         atomic.Int32  // the number of requests inside Sign
	homesVersion    atomic.Uint64 // the version of the logins at the last listing
	suspended       atomic.Bool   // true between Suspend and Resume, and after Close
	preparing       serialSet     // the cards for which prepareCard is running
	sleepCheck      sync.Mutex    // held from the call of slept until the PINs are wiped
	unlockSemaphore chan struct{} // a semaphore of size one, which bounds Unlock's use of locked memory

	prompts    sharedPrompts
	dismissals dismissals
	history    history
	warned     warningLimiter
}

// New starts an agent that uses the machine's PC/SC service. The service does not have to be
// running yet.
func New(config Config) (*Agent, error) {
	return newAgent(config, card.System{}, new(clock.SleepDetector).Slept)
}

func newAgent(config Config, driver card.Driver, slept func() bool) (*Agent, error) {
	config.Logger = cmp.Or(config.Logger, slog.Default())
	config.Forwarding = cmp.Or(config.Forwarding, Warn)
	switch {
	case config.Prompter == nil:
		return nil, errors.New("no prompter")
	case min(config.DefaultTTL, config.MaxTTL) < 0 || max(config.DefaultTTL, config.MaxTTL) > MaxTTL:
		return nil, errors.New("a PIN cache TTL must be between 0 and 1h")
	case !slices.Contains([]Forwarding{Warn, Confirm, Deny}, config.Forwarding):
		return nil, fmt.Errorf("unknown forwarding mode %q", config.Forwarding)
	}
	if err := errors.Join(harden.CheckMemlock(), yubikey.CheckLibrary()); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	a := &Agent{
		config:  config,
		cards:   card.NewPool(driver),
		logins:  certs.NewStore(config.Homes...),
		slept:   slept,
		jobOf:   peer.JobOf,
		stop:    stop,
		started: time.Now(),

		pinAccepted:     make(chan struct{}, 1),
		unlockSemaphore: make(chan struct{}, 1),
	}
	a.wipePINsIfSlept() // takes the first reading of the clocks
	go a.watchSleep(ctx)
	return a, nil
}

// mayUseTerminal reports whether prompts and messages may go to the caller's terminal.
func (a *Agent) mayUseTerminal(o Origin) bool { return a.config.Local != nil && o.trust().isLocal() }

// prompter returns the Prompter that serves requests from o.
func (a *Agent) prompter(o Origin) Prompter {
	if a.mayUseTerminal(o) {
		return a.config.Local
	}
	return a.config.Prompter
}

// tellCaller writes text to a local caller's terminal. It does nothing for other callers.
func (a *Agent) tellCaller(o Origin, text string) {
	if a.mayUseTerminal(o) {
		a.config.Local.Explain(o.PID, text)
	}
}

// Close cancels open prompts, wipes the PINs and releases the cards.
func (a *Agent) Close() {
	a.stopSigning()
	a.stop()
	a.cards.Close()
}

// WipePINs wipes every PIN and logs the cards out. The next signature prompts.
func (a *Agent) WipePINs() { a.cards.WipePINsAndAwaitLogout() }

// ForgetPINs is another name for WipePINs.
func (a *Agent) ForgetPINs() { a.WipePINs() }

// Suspend wipes the PINs, and refuses to list or sign until Resume.
func (a *Agent) Suspend() {
	a.stopSigning()
	a.WipePINs()
}

// Resume undoes Suspend.
func (a *Agent) Resume() { a.suspended.Store(false) }

// Suspended reports whether the agent is between Suspend and Resume, or closed.
func (a *Agent) Suspended() bool { return a.suspended.Load() }

func (a *Agent) stopSigning() {
	a.suspended.Store(true)
	a.prompts.cancelAll(ErrLocked)
}
