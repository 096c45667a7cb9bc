package pivagent

import (
	"context"
	"crypto"
	"log/slog"
	"time"

	"github.com/awnumar/memguard"
	"golang.org/x/crypto/ssh"

	"hwagent/certs"
)

const MaxTTL = time.Hour

type Prompter interface {
	PIN(ctx context.Context, caller int, text, problem string) (*memguard.LockedBuffer, error)
	Confirm(ctx context.Context, caller int, text string) (bool, error)
	Notify(caller int, title, text string) (dismiss func())
}
type LocalPrompter interface {
	Prompter
	Explain(caller int, text string)
}
type Config struct {
	Local      LocalPrompter
	Prompter   Prompter
	Homes      []string
	Logger     *slog.Logger
	DefaultTTL time.Duration
	MaxTTL     time.Duration
	Forwarding Forwarding
}
type Agent struct {
	_ []byte
}

func New(config Config) (*Agent, error) { panic(0) }
func (a *Agent) Close()                 { panic(0) }
func (a *Agent) ForgetPINs()            { panic(0) }
func (a *Agent) Suspend()               { panic(0) }
func (a *Agent) Resume()                { panic(0) }

type Outcome string

const (
	Signed           Outcome = "signed"
	Invalid          Outcome = "invalid-request"
	UnknownKey       Outcome = "unknown-key"
	LoginExpired     Outcome = "login-expired"
	NotSSH           Outcome = "not-ssh"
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
	ForeignUser      Outcome = "foreign-user"
	Overloaded       Outcome = "overloaded"
	ClientLeft       Outcome = "client-left"
	Failed           Outcome = "failed"
)

type Error struct {
	Outcome Outcome
	Message string
}

func (e *Error) Error() string    { panic(0) }
func OutcomeOf(err error) Outcome { panic(0) }

var ErrLocked error

type Forwarding string

const (
	Warn    Forwarding = "warn"
	Confirm Forwarding = "confirm"
	Deny    Forwarding = "deny"
)

func (a *Agent) Hides(o Origin) bool                                            { panic(0) }
func (a *Agent) Confirm(ctx context.Context, caller int, question string) error { panic(0) }

type Use struct {
	Origin  Origin
	Serial  uint32
	Slot    uint8
	Key     string
	Started time.Time
	Err     error
	_       string
}

type UseStatus struct {
	Time      time.Time
	Endpoint  string
	Caller    string
	Purpose   string
	Serial    uint32
	Slot      string
	Key       string
	Forwarded bool
	Outcome   Outcome
	Reason    string
}

func (a *Agent) Record(u Use) { panic(0) }

type Key struct {
	Serial    uint32
	Slot      uint8
	PublicKey ssh.PublicKey
}
type Identity struct {
	Key
	Blob  []byte
	Login *certs.Login
	TTL   time.Duration
}

func (a *Agent) Identities(ctx context.Context) []Identity { panic(0) }
func (a *Agent) Unlock(ctx context.Context, serial uint32, pin []byte) (time.Duration, error) {
	panic(0)
}

type Origin struct {
	Endpoint  string
	Program   string
	PID       int
	Command   string
	Purpose   string
	Cluster   string
	User      string
	Forwarded string
	Lent      string
	Hop       string
}

func (o Origin) Caller() string   { panic(0) }
func (o Origin) Describe() string { panic(0) }

type Request struct {
	Origin      Origin
	Serial      uint32
	Slot        uint8
	PublicKey   crypto.PublicKey
	Digest      []byte
	Opts        crypto.SignerOpts
	TTL         *time.Duration
	WaitForCard bool
}

func (a *Agent) Sign(ctx context.Context, r *Request) ([]byte, error) { panic(0) }

type Status struct {
	Locked       bool
	Forwarding   Forwarding
	Waiting      int
	ServiceError string
	Cards        []CardStatus
	Certificates []CertificateStatus
	Recent       []UseStatus
}
type CardStatus struct {
	Reader         string
	Serial         uint32
	Firmware       string
	Error          string
	PINSecondsLeft int
	PINTriesLeft   *int
	Slots          []SlotStatus
}
type SlotStatus struct {
	Slot        string
	Marked      bool
	Algorithm   string
	PINPolicy   string
	TouchPolicy string
	Fingerprint string
	Error       string
}
type CertificateStatus struct {
	Cluster       string
	User          string
	Logins        []string
	Current       bool
	Serial        uint32
	Slot          string
	Expires       time.Time
	SecondsLeft   int64
	PINTTLSeconds int
	Usable        bool
}

func (a *Agent) Status(ctx context.Context) Status                               { panic(0) }
func (a *Agent) Tries(ctx context.Context, serial uint32) (tries int, err error) { panic(0) }
func (a *Agent) Suspended() bool                                                 { panic(0) }
func (a *Agent) ConfirmFor(ctx context.Context, o Origin, question string) error { panic(0) }

type Offer struct {
	InCluster          bool
	Certificates, Keys []Identity
}

func (a *Agent) Offer(ctx context.Context, o Origin, hostKey ssh.PublicKey) (offer Offer) { panic(0) }
