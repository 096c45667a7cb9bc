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

// A Plan is what the person asked for.
type Plan struct {
	Policy   Policy       // may be empty with MarkOnly and a Slot
	Slot     yubikey.Slot // 0 for the policy's
	Serial   uint32       // 0 for the only card
	MarkOnly bool
	Logins   []certs.Login // to tell which of them a new key would end
}

// A UI is asked while the card is free.
type UI interface {
	opencard.UI
	Confirm(question string) (bool, error)
}

var errUnchanged = errors.New("nothing was changed")

type run struct {
	ctx    context.Context
	person UI
	card   opencard.Card
	logins []certs.Login
}

// Run carries out a plan. Each step goes by what is on the card, so a run that
// was interrupted is finished by the next.
func Run(ctx context.Context, plan Plan, person UI) error {
	c, err := opencard.Find(ctx, plan.Serial)
	if err != nil {
		return err
	}
	r := run{ctx, person, c, plan.Logins}
	want := plan.Policy.demands()
	slot := c.Slot(cmp.Or(plan.Slot, want.slot))
	generate, question, err := decide(slot, want, plan.MarkOnly)
	if err != nil {
		return err
	}
	if question != "" {
		r.show(slot, want, generate)
		if err := r.confirm(question); err != nil {
			return err
		}
	}
	if want.pin {
		if err := r.replaceFactoryCodes(); err != nil {
			return err
		}
	}
	if generate || !slot.Marked() {
		err := r.manage(func(y *yubikey.YubiKey, key []byte) error { return write(y, key, slot, want, generate) })
		if err != nil {
			return err
		}
	}
	what := "keeps its key"
	if generate {
		what = "has a new key"
	}
	person.Say(fmt.Sprintf("Slot %s of YubiKey %d %s, and is marked for Teleport.", slot.Slot, c.Serial, what))
	if slot.Slot == want.slot {
		person.Say("Next: hwagent login")
	} else {
		person.Say("Next: hwagent login --piv-slot " + slot.Slot.String())
	}
	return nil
}

// decide says whether a key is to be made. If anything would be lost or newly exposed,
// it also returns the question to which the person must say yes.
func decide(slot card.Contents, want demands, markOnly bool) (generate bool, question string, err error) {
	noKey := slot.Key.Public == nil && !slot.Key.Untold
	foreignCertificate := slot.Err != nil || (slot.Certificate != nil && !slot.Marked())
	fits := want.metBy(slot.Key)
	switch {
	case markOnly && noKey:
		return false, "", fmt.Errorf("slot %s holds no key to mark\n"+
			"make one with: hwagent setup --policy POLICY --slot %[1]s", slot.Slot)
	case markOnly && want.policy != "" && !fits:
		return false, "", fmt.Errorf("the key in slot %s does not meet %s\n%s", slot.Slot, want.policy, describe(slot))
	case markOnly && foreignCertificate:
		return false, "The key stays, and every client of the agent will be able to use it.\n" +
			"Replace the certificate with Teleport's marker? This cannot be undone.", nil
	case markOnly, fits && slot.Marked():
		return false, "", nil
	case fits && !foreignCertificate:
		return false, "The key meets " + string(want.policy) + ". Mark it, so that tsh and ssh can use it?", nil
	case noKey && !foreignCertificate:
		return true, "", nil
	}
	return true, "Overwrite the slot's key and certificate? This cannot be undone.", nil
}

// show tells the person what the slot holds and, before a new key, what that would end.
func (r run) show(slot card.Contents, want demands, generate bool) {
	r.person.Say(fmt.Sprintf("Slot %s of YubiKey %d holds:\n%s", slot.Slot, r.card.Serial, describe(slot)))
	if !generate {
		return
	}
	if want.metBy(slot.Key) {
		r.person.Say("To keep this key, use --mark-only.")
	} else if slot.Key.Public != nil {
		r.person.Say("This key does not meet " + string(want.policy) + ".")
	}
	for _, l := range loginsOf(r.logins, r.card, slot.Slot) {
		login := text.Clean(l.Cluster) + " as " + text.Clean(l.User)
		r.person.Say("Your login to " + login + " uses this slot, and will stop working.")
	}
}

func (r run) confirm(question string) error {
	yes, err := r.person.Confirm(question)
	if err == nil && !yes {
		return errUnchanged
	}
	return err
}

func describe(slot card.Contents) string {
	key := "none"
	switch k := slot.Key; {
	case k.Untold:
		key = "none, or an imported one: this firmware does not tell"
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
			"\n    expires:   " + expiry(c.NotAfter) +
			"\n    SHA-256:   " + fmt.Sprintf("%x", sha256.Sum256(c.Raw))
	} else if slot.Err != nil {
		certificate = text.Clean(slot.Err.Error())
	}
	return "  key:         " + key + "\n  certificate: " + certificate
}

// write makes the key first, so that no failure leaves a marker on an old key or
// on an empty slot.
func write(y *yubikey.YubiKey, managementKey []byte, slot card.Contents, want demands, generate bool) error {
	now := card.Read(y, slot.Slot)
	otherKey := slot.Key.Public != nil && !slot.Key.Is(now.Key.Public)
	if otherKey || describe(now) != describe(slot) {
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

// use leaves neither the PIN nor the management key verified on the card.
func (r run) use(job func(*yubikey.YubiKey) error) error {
	return r.card.Use(r.ctx, func(y *yubikey.YubiKey) error { return r.useOpen(y, job) })
}

// useOpen is use once the card is open. After Ctrl-C it starts no job, since each spends a
// try or writes to the card.
func (r run) useOpen(y *yubikey.YubiKey, job func(*yubikey.YubiKey) error) error {
	if err := r.ctx.Err(); err != nil {
		return err
	}
	if err := y.Identify(); err != nil {
		return err
	}
	err := job(y)
	if errors.Is(err, yubikey.ErrRemoved) || errors.Is(err, yubikey.ErrInterrupted) {
		if _, err := y.Verified(); err != nil { // nothing can be done for it
			return errors.New("the YubiKey was unplugged, or does not answer\nplug it in and run setup again")
		}
	}
	return cmp.Or(err, y.Restart())
}

// expiry is for a certificate that may have no dates, as tsh's have none.
func expiry(t time.Time) string {
	if t.IsZero() {
		return "no date is given"
	}
	return t.Format(time.DateOnly)
}
