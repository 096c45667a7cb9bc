// Package pivagent decides which YubiKey keys are exposed, and turns a request
// into a signature. Every endpoint signs through [Agent.Sign].
//
// To follow a request, read sign.go from the top. slot.go keeps it from unmarked slots,
// pin.go has the only places where the agent spends a PIN try, and sharedprompt.go says what
// happens when several requests need the PIN at once.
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

// Config is what an Agent is made of.
type Config struct {
	Prompter Prompter      // required
	Local    LocalPrompter // if not nil, serves the requests that are known to be local instead
	Homes    []string      // the tsh homes
	Logger   *slog.Logger  // nil for the default

	// DefaultTTL is for keys that neither the request nor a login gives a TTL.
	DefaultTTL time.Duration
	// MaxTTL is a ceiling on every TTL. At 0, no PIN is ever cached.
	MaxTTL time.Duration

	Forwarding Forwarding // "" for Warn
}

// An Agent signs with the marked slots of all attached YubiKeys. It is safe for
// concurrent use.
type Agent struct {
	config  Config
	cards   *card.Pool
	logins  *certs.Store
	slept   func() bool // since it was last asked
	jobOf   func(pid int) (job peer.Job, alive bool)
	stop    context.CancelFunc
	started time.Time

	pinAccepted chan struct{} // wakes watchSleep

	pending      atomic.Int32  // requests inside Sign
	homesVersion atomic.Uint64 // as of the last listing
	suspended    atomic.Bool   // between Suspend and Resume, and after Close
	preparing    cardSet       // those for which prepareCard is under way
	sleepCheck   sync.Mutex    // held from asking slept until the PINs are wiped
	unlocking    chan struct{} // holds one token, which bounds the locked memory that Unlock can take

	prompts    sharedPrompts
	dismissals dismissals
	history    history
	warned     warnings
}

// New starts an agent on the machine's PC/SC service, which need not run yet.
func New(config Config) (*Agent, error) {
	return newAgent(config, card.System{}, new(clock.Sleeps).Happened)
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

		pinAccepted: make(chan struct{}, 1),
		unlocking:   make(chan struct{}, 1),
	}
	a.wipePINsIfSlept() // takes the first reading of the clocks
	go a.watchSleep(ctx)
	return a, nil
}

func (a *Agent) mayUseTerminal(o Origin) bool { return a.config.Local != nil && o.standing().isLocal() }

// prompter returns the one for a request.
func (a *Agent) prompter(o Origin) Prompter {
	if a.mayUseTerminal(o) {
		return a.config.Local
	}
	return a.config.Prompter
}

// tell writes a line where a local caller sees it.
func (a *Agent) tell(o Origin, text string) {
	if a.mayUseTerminal(o) {
		a.config.Local.Explain(o.PID, text)
	}
}

// Close ends open prompts, wipes the PINs and lets go of the cards.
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
