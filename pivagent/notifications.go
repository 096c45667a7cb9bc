package pivagent

import (
	"errors"
	"fmt"
	"time"

	"hwagent/internal/yubikey"
)

// This file asks the person for what is not a secret: to insert the card, and to touch it.

const (
	insertWait = 30 * time.Second
	insertPoll = 100 * time.Millisecond

	touchNoticeAfter = 200 * time.Millisecond
	// A card that refuses sooner than shortestTouchWait has not waited for a touch.
	// One that refuses after touchTimeout has waited for it in vain.
	shortestTouchWait = 500 * time.Millisecond
	touchTimeout      = 14 * time.Second

	noticeLife = 20 * time.Second // of a notice that nothing else ends
)

// askForTouch shows a notice until dismiss is called. It waits a moment first, since a
// card that was touched lately signs at once.
func (a *Agent) askForTouch(q question, slot checkedSlot) (dismiss func()) {
	if !slot.mayNeedTouch() {
		return func() {}
	}
	shown := make(chan func(), 1)
	timer := time.AfterFunc(touchNoticeAfter, func() {
		shown <- a.prompter(q.Origin).Notify(q.Origin.PID, "Touch your YubiKey", q.Origin.summary()+"\n"+q.card())
	})
	return func() {
		if !timer.Stop() {
			dismiss := <-shown
			dismiss()
		}
	}
}

// blameTouch reads the card's refusal where a missing PIN cannot be the cause.
func blameTouch(err error, slot checkedSlot) error {
	if errors.Is(err, yubikey.ErrNotAllowed) && slot.mayNeedTouch() {
		return errMissedTouch
	}
	return err
}

// announce shows a notice that goes away by itself.
func (a *Agent) announce(caller int, title, text string) {
	dismiss := a.config.Prompter.Notify(caller, title, text)
	time.AfterFunc(noticeLife, dismiss)
}

// askToInsert shows a notice until dismiss is called.
func (a *Agent) askToInsert(q question) (dismiss func()) {
	title := fmt.Sprintf("Please insert YubiKey %d", q.Serial)
	return a.prompter(q.Origin).Notify(q.Origin.PID, title, q.Origin.Describe())
}
