package pivagent

import (
	"context"
	"errors"
	"fmt"

	"hwagent/internal/card"
	"hwagent/internal/platform/peer"
	"hwagent/internal/yubikey"
)

// An Outcome is a stable code for how a request ended.
type Outcome string

// The outcomes. Later releases may add more.
const (
	Signed Outcome = "signed"

	Invalid          Outcome = "invalid-request"
	UnknownKey       Outcome = "unknown-key"
	LoginExpired     Outcome = "login-expired"
	NotMarked        Outcome = "not-marked"
	WrongKey         Outcome = "wrong-key"
	NoCard           Outcome = "no-card"
	CardBusy         Outcome = "card-busy"
	NoService        Outcome = "no-pcscd"
	NoPrompt         Outcome = "no-prompt"
	Declined         Outcome = "declined"
	PromptTimeout    Outcome = "prompt-timeout"
	WrongPIN         Outcome = "wrong-pin"
	PINBlocked       Outcome = "pin-blocked"
	FactoryPIN       Outcome = "factory-pin"
	MissedTouch      Outcome = "missed-touch"
	Locked           Outcome = "locked"
	ForwardingDenied Outcome = "forwarding-denied"
	NotSSH           Outcome = "not-ssh"
	ForeignUser      Outcome = "foreign-user"
	Overloaded       Outcome = "overloaded"
	ClientLeft       Outcome = "client-left"
	Failed           Outcome = "failed"
)

// An Error says why a request was refused. If there is a fix, it is the message's second line.
type Error struct {
	Outcome Outcome
	Message string
}

func (e *Error) Error() string { return e.Message }

func refuse(outcome Outcome, message string) error { return &Error{outcome, message} }

// OutcomeOf returns the code for an error of this package or of an endpoint's
// listener, or Signed for nil.
func OutcomeOf(err error) Outcome {
	switch {
	case err == nil:
		return Signed
	case errors.Is(err, peer.ErrTooMany):
		return Overloaded
	case errors.Is(err, peer.ErrForeign):
		return ForeignUser
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Outcome
	}
	return Failed
}

// ErrLocked is returned for requests between Suspend and Resume.
var ErrLocked = refuse(Locked, "the agent is locked\nunlock it with: ssh-add -X")

var (
	errOverloaded    = refuse(Overloaded, fmt.Sprintf("too many requests: %d are waiting already", maxPending))
	errUnattended    = refuse(NoPrompt, "the PIN is not cached, and a background request does not prompt for it")
	errInterrupted   = refuse(Declined, "the PIN prompt was interrupted")
	errPromptTimeout = refuse(PromptTimeout, "nobody answered the prompt within 60 s\ntry again")
	errMissedTouch   = refuse(MissedTouch, "the YubiKey was not touched in time\ntry again, and touch it while it blinks")
	errPINTooOld     = refuse(Locked, "the login took longer than the PIN may be cached\nenter the PIN again")
	errWiped         = refuse(Locked, "the PIN cache was wiped while this PIN was being verified\nenter it again")
	errBlocked       = refuse(PINBlocked, yubikey.ErrBlocked.Error())
	errFactoryPIN    = refuse(FactoryPIN, "the factory PIN is not accepted, because everyone knows it\n"+
		"if it is this card's PIN, change it with: ykman piv access change-pin")
)

// toRefusal converts an error from a lower layer into an *Error. It leaves nil and errors that
// already have an outcome unchanged.
func toRefusal(err error, serial uint32) error {
	switch {
	case err == nil || OutcomeOf(err) != Failed:
		return err
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		return refuse(ClientLeft, "the client stopped waiting")
	case errors.Is(err, yubikey.ErrAbsent):
		return refuse(NoCard, fmt.Sprintf("YubiKey %d is not plugged in\nplug it in, and try again", serial))
	case errors.Is(err, yubikey.ErrRemoved):
		return refuse(NoCard, err.Error())
	case card.Passing(err):
		return refuse(CardBusy, err.Error())
	case errors.Is(err, yubikey.ErrNoService), errors.Is(err, yubikey.ErrServiceDenied):
		return refuse(NoService, err.Error()+"\nsee: hwagent doctor")
	}
	return refuse(Failed, err.Error())
}
