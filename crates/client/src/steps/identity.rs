//! The [`Identity`] of this device in one repository, and keeping its user's devices up to date there.

use lofleet_membership::{Roster, Standing};
use lofleet_repo::{Names, SignedDevices};
use lofleet_wire::{Act, BlindedKey, DeviceList, Digest, Keypair, Pass, PubKey, Voucher};

use super::decide::Motion;
use super::{Work, Written};
use crate::replica::{Stored, keyring};

pub(crate) struct Identity {
    member: PubKey,
    /// Absent while it is locked.
    pub(crate) own: Option<BlindedKey>,
    /// This device's key, and the latest working key. Empty until devices are set up.
    pub(super) devices: Vec<BlindedKey>,
}

impl Identity {
    /// A device signs with a key that can be removed, if it can.
    pub(crate) fn signer(&self, roster: &Roster) -> Option<&BlindedKey> {
        let known = roster.members.get(&self.member).map(|standing| &standing.devices);
        let is_known = |key: &&BlindedKey| known.is_some_and(|known| known.contains(&key.public()));
        self.devices.iter().find(is_known).or(self.own.as_ref())
    }

    pub(super) fn is_removed(&self, roster: &Roster) -> bool {
        self.devices
            .first()
            .is_some_and(|it| roster.removed_devices.contains(&(self.member, it.public())))
    }
}

impl Work<'_, '_> {
    pub(crate) fn identity(&self) -> Identity {
        let (keys, blind) = (&self.tx.keys, self.state.group.secret.blind(&self.user));
        let device = keys.device.as_ref().map(|_| keys.device_key());
        let devices = device.into_iter().chain(keys.working_keys().pop());
        Identity {
            member: self.state.member,
            own: keys.own.as_ref().map(|own| blind.apply(own)),
            devices: devices.map(|key| blind.apply(&key)).collect(),
        }
    }

    pub(crate) fn standing(&self) -> Option<&Standing> {
        self.state.group.roster.members.get(&self.state.member)
    }

    /// Lets `bearer` into the overlay in this device's name.
    pub(crate) fn pass(&self, bearer: PubKey) -> Stored<Pass> {
        let identity = self.identity();
        self.sign_pass(
            &identity,
            identity.signer(&self.state.group.roster),
            &self.repo.overlay.id,
            bearer,
        )
    }

    /// A rival overlay may not know the devices that this one does.
    pub(crate) fn pass_for_rival(&self, overlay: &Digest, bearer: PubKey) -> Stored<Pass> {
        let identity = self.identity();
        self.sign_pass(
            &identity,
            identity.own.as_ref().or(identity.devices.get(1)),
            overlay,
            bearer,
        )
    }

    fn sign_pass(
        &self,
        identity: &Identity,
        signer: Option<&BlindedKey>,
        overlay: &Digest,
        bearer: PubKey,
    ) -> Stored<Pass> {
        let pass = |signer, voucher| Pass::new(overlay, self.state.member, signer, voucher, bearer);
        let device = self.tx.keys.device_key().public();
        // The working key is shared, so another device's removal ends it.
        let is_shared = |it: &&BlindedKey| {
            identity.devices.get(1).is_some_and(|key| key.public() == it.public())
        };
        if let Some(signer) = signer.filter(|it| !is_shared(it)) {
            return Ok(pass(signer, None));
        }
        Ok(match self.best_voucher(|list| list.kept.contains(&device))? {
            Some((_, voucher)) => pass(&identity.devices[0], Some(voucher)),
            None => pass(signer.unwrap_or(&identity.devices[0]), None),
        })
    }

    /// Whether a key that a removed device has still counts here.
    pub(super) fn is_exposed(&self) -> Stored<bool> {
        let (group, me) = (&self.state.group, &self.state.member);
        let removed = if self.tx.keys.device.is_some() {
            keyring::devices(self.db)?.removed
        } else {
            Vec::new()
        };
        let mut devices = self.standing().into_iter().flat_map(|standing| &standing.devices);
        Ok(devices.any(|it| group.real_key(me, it).is_some_and(|key| removed.contains(&key))))
    }

    /// Tells the repository of one list of the user's devices that it lacks, and says whether there was
    /// one.
    pub(super) fn update_devices(&mut self) -> Written<bool> {
        let (Some(standing), Some(_)) = (self.standing(), &self.tx.keys.device) else {
            return Ok(false);
        };
        let (group, me, known) = (&self.state.group, self.state.member, keyring::devices(self.db)?);
        let (roster, blind) = (&group.roster, group.secret.blind(&self.user));
        let is_banned = |it: &PubKey| roster.removed_devices.contains(&(me, *it));
        let is_absent = |it: PubKey| !standing.devices.contains(&it) && !is_banned(&it);
        let is_at_large = |it: PubKey| !is_banned(&it) || roster.uncut_devices.contains(&(me, it));
        let select = |keys: &[PubKey], test: &dyn Fn(PubKey) -> bool| {
            Vec::from_iter(
                keys.iter().copied().filter(|key| blind.pseudonym(key).is_some_and(test)),
            )
        };
        let (to_add, to_remove) =
            (select(&known.kept, &is_absent), select(&known.removed, &is_at_large));
        let (identity, device) = (self.identity(), self.tx.keys.device_key().public());
        let registered = identity.signer(roster).and_then(|it| group.real_key(&me, &it.public()));
        let signer_for = |list: &DeviceList| {
            let listed = list.kept.contains(&device).then_some(device);
            listed.or(registered).filter(|key| !list.removed.contains(key))
        };
        let helps = |list: &DeviceList| {
            signer_for(list).is_some()
                && (list.kept.iter().any(|it| to_add.contains(it))
                    || list.removed.iter().any(|it| to_remove.contains(it)))
        };
        let found = match &self.tx.keys.own {
            Some(own) if helps(&known) => Some(self.vouch(own, known.clone())),
            _ => self.best_voucher(helps)?,
        };
        let Some((signed, voucher)) = found else { return Ok(false) };
        let is_listed = signed.list.kept.contains(&device);
        let signer = if is_listed { identity.devices.first() } else { identity.signer(roster) };
        let removed = voucher.pseudonyms().removed;
        let mut motion = Motion::new(Act::Devices(voucher), self.tx.rng);
        motion.names = Some(Names::Devices(signed.bare()));
        if !removed.is_empty() {
            motion = self.listing(motion, &removed)?;
        }
        self.decide_as(motion, signer).map(|()| true)
    }

    fn vouch(&self, own: &Keypair, list: DeviceList) -> (SignedDevices, Voucher) {
        let secret = &self.state.group.secret;
        let signed = SignedDevices::new(own, list, [secret]);
        (signed.clone(), signed.voucher(&self.user, secret))
    }

    /// The latest list that serves, and if possible one that keeps to pseudonyms.
    fn best_voucher(
        &self,
        serves: impl Fn(&DeviceList) -> bool,
    ) -> Stored<Option<(SignedDevices, Voucher)>> {
        let lists = keyring::device_lists(self.db)?.into_iter().rev().filter(|it| serves(&it.list));
        let voucher =
            |it: SignedDevices| (it.clone(), it.voucher(&self.user, &self.state.group.secret));
        Ok(lists.map(voucher).min_by_key(|(_, voucher)| voucher.unblinded.is_some()))
    }
}
