package setup

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"hwagent/certs"
	"hwagent/internal/card"
	"hwagent/internal/card/opencard"
	"hwagent/internal/text"
	"hwagent/internal/yubikey"
)

// A Plan is what the user has asked `hwagent setup` for.
type Plan struct {
	Policy   Policy       // It may be empty if MarkOnly and Slot are set.
	Slot     yubikey.Slot // 0 means the policy's default slot.
	Serial   uint32       // 0 means the only card.
	MarkOnly bool
	Logins   []certs.Login // They are used to warn of logins that a new key would break.
}

// A UI shows messages and prompts to the user. The card is never held during a prompt.
type UI interface {
	opencard.UI
	Confirm(prompt string) (bool, error)
}

var errUnchanged = errors.New("nothing was changed")

// A runner holds the state of one Run.
type runner struct {
	ctx    context.Context
	ui     UI
	card   opencard.Card
	logins []certs.Login
}

// Run carries out a plan. Each step depends only on what is on the card, so an interrupted run can be finished
// by running it again.
func Run(ctx context.Context, plan Plan, ui UI) error {
	c, err := opencard.Find(ctx, plan.Serial)
	if err != nil {
		return err
	}
	r := runner{ctx: ctx, ui: ui, card: c, logins: plan.Logins}
	want := plan.Policy.requirements()
	slot := c.Slot(cmp.Or(plan.Slot, want.slot))
	generate, prompt, err := decide(slot, want, plan.MarkOnly)
	if err != nil {
		return err
	}
	if prompt != "" {
		r.showSlot(slot, want, generate)
		if err := r.confirm(prompt); err != nil {
			return err
		}
	}
	if want.pin {
		if err := r.replaceFactoryPINAndPUK(); err != nil {
			return err
		}
	}
	if generate || !slot.Marked() {
		err := r.withManagementKey(func(y *yubikey.YubiKey, key []byte) error {
			return writeSlot(y, key, slot, want, generate)
		})
		if err != nil {
			return err
		}
	}
	what := "keeps its key"
	if generate {
		what = "has a new key"
	}
	ui.Say(fmt.Sprintf("Slot %s of YubiKey %d %s, and is marked for Teleport.", slot.Slot, c.Serial, what))
	if slot.Slot == want.slot {
		ui.Say("Next: hwagent login")
	} else {
		ui.Say("Next: hwagent login --piv-slot " + slot.Slot.String())
	}
	return nil
}

// decide reports whether a new key is to be generated. If anything would be lost or newly exposed, it also
// returns a prompt that the user must confirm.
func decide(slot card.Contents, want requirements, markOnly bool) (generate bool, prompt string, err error) {
	noKey := slot.Key.Public == nil && !slot.Key.Untold
	foreignCertificate := slot.Err != nil || (slot.Certificate != nil && !slot.Marked())
	meetsPolicy := want.metBy(slot.Key)
	switch {
	case markOnly && noKey:
		return false, "", fmt.Errorf("slot %s holds no key to mark\n"+
			"create one with: hwagent setup --policy POLICY --slot %[1]s", slot.Slot)
	case markOnly && want.policy != "" && !meetsPolicy:
		return false, "", fmt.Errorf("the key in slot %s does not meet %s\n%s", slot.Slot, want.policy, describeSlot(slot))
	case markOnly && foreignCertificate:
		return false, "The key stays, and every client of the agent will be able to use it.\n" +
			"Replace the certificate with Teleport's marker? This cannot be undone.", nil
	case markOnly, meetsPolicy && slot.Marked():
		return false, "", nil
	case meetsPolicy && !foreignCertificate:
		return false, "The key meets " + string(want.policy) + ". Mark it, so that tsh and ssh can use it?", nil
	case noKey && !foreignCertificate:
		return true, "", nil
	}
	return true, "Overwrite the slot's key and certificate? This cannot be undone.", nil
}

// showSlot prints what the slot holds. If a key is about to be generated, it also lists the logins that would
// stop working.
func (r runner) showSlot(slot card.Contents, want requirements, generate bool) {
	r.ui.Say(fmt.Sprintf("Slot %s of YubiKey %d holds:\n%s", slot.Slot, r.card.Serial, describeSlot(slot)))
	if !generate {
		return
	}
	if want.metBy(slot.Key) {
		r.ui.Say("To keep this key, use --mark-only.")
	} else if slot.Key.Public != nil {
		r.ui.Say("This key does not meet " + string(want.policy) + ".")
	}
	for _, l := range loginsUsingSlot(r.logins, r.card, slot.Slot) {
		login := text.Clean(l.Cluster) + " as " + text.Clean(l.User)
		r.ui.Say("Your login to " + login + " uses this slot, and will stop working.")
	}
}

func (r runner) confirm(prompt string) error {
	confirmed, err := r.ui.Confirm(prompt)
	if err == nil && !confirmed {
		return errUnchanged
	}
	return err
}

func describeSlot(slot card.Contents) string {
	key := "none"
	switch k := slot.Key; {
	case k.Untold:
		key = "none, or an imported one (this firmware does not report which)"
	case k.Imported:
		key = k.Algorithm() + ", imported"
	case k.Public != nil:
		key = fmt.Sprintf("%s, PIN %s, touch %s", k.Algorithm(), k.PIN, k.Touch)
	}
	certificate := "none"
	if c := slot.Certificate; slot.Marked() {
		certificate = "Teleport's marker"
	} else if c != nil {
		certificate = text.Clean(c.Subject.String()) +
			"\n    issuer:    " + text.Clean(c.Issuer.String()) +
			"\n    expires:   " + formatExpiry(c.NotAfter) +
			"\n    SHA-256:   " + fmt.Sprintf("%x", sha256.Sum256(c.Raw))
	} else if slot.Err != nil {
		certificate = text.Clean(slot.Err.Error())
	}
	return "  key:         " + key + "\n  certificate: " + certificate
}

// writeSlot generates the key if needed, and marks the slot. The key comes first, so that a failure never
// leaves a marker on an old key or on an empty slot.
func writeSlot(y *yubikey.YubiKey, managementKey []byte, slot card.Contents, want requirements, generate bool) error {
	now := card.Read(y, slot.Slot)
	otherKey := slot.Key.Public != nil && !slot.Key.Is(now.Key.Public)
	if otherKey || describeSlot(now) != describeSlot(slot) {
		return fmt.Errorf("slot %s changed in the meantime\nrun setup again", slot.Slot)
	}
	if generate {
		if err := y.Generate(managementKey, slot.Slot, want.pin, want.touch); err != nil {
			return err
		}
	}
	if slot.Marked() {
		return nil
	}
	return y.Mark(managementKey, slot.Slot)
}

// use opens the card and calls fn. It then resets the card, so that neither the PIN nor the management key
// stays verified.
func (r runner) use(fn func(*yubikey.YubiKey) error) error {
	return r.card.Use(r.ctx, func(y *yubikey.YubiKey) error { return r.useOpen(y, fn) })
}

// useOpen is the part of use that runs once the card is open. It does not call fn after Ctrl-C, because every
// fn spends a PIN try or writes to the card.
func (r runner) useOpen(y *yubikey.YubiKey, fn func(*yubikey.YubiKey) error) error {
	if err := r.ctx.Err(); err != nil {
		return err
	}
	if err := y.Identify(); err != nil {
		return err
	}
	err := fn(y)
	if errors.Is(err, yubikey.ErrRemoved) || errors.Is(err, yubikey.ErrInterrupted) {
		if _, err := y.Verified(); err != nil { // The card no longer answers, so it cannot be reset.
			return errors.New("the YubiKey was unplugged, or does not answer\nplug it in and run setup again")
		}
	}
	return cmp.Or(err, y.Restart())
}

// formatExpiry formats a certificate's expiry date. The certificates that tsh writes have none.
func formatExpiry(t time.Time) string {
	if t.IsZero() {
		return "not set"
	}
	return t.Format(time.DateOnly)
}
