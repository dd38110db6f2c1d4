//! Requests and answers that no honest peer would send.

use fastrand::Rng;

use super::*;
use crate::message::*;

fn lone_node(host: Arc<Scripted>, settings: Settings) -> Arc<Chord> {
    Chord::new(host, member(0), Vec::new(), settings)
}

fn handle(chord: &Chord, from: Option<&Member>, request: Request) -> Response {
    let from = from.map(|member| member.id);
    chord.handle(from, request).now_or_never().unwrap()
}

fn notify(sender: &Member, slots: &[u16]) -> Request {
    let ask = |&slot| SlotDigest { slot, digest: None };
    Request::Stabilize(Stabilize {
        sender: Some(Arc::new(sender.clone())),
        sender_version: sender.version,
        receiver_version: 1,
        knows: 0,
        asks: slots.iter().map(ask).collect(),
        offers: Vec::new(),
    })
}

#[test]
fn only_a_node_may_notify_and_only_for_its_own_positions() {
    let chord = lone_node(Scripted::new(|_, _| None), Settings::for_copies(3));
    let one = member(1);
    let other = member(2);
    let precedes = || {
        let mut positions = chord.snapshot().positions.into_iter();
        positions.any(|at| at.predecessor.is_some_and(|it| it.1 != member(0).id))
    };
    let forged = Member {
        slots: vec![5],
        ..one.clone()
    };
    let too_many = [0; limits::MAX_ASKS + 1];
    for (from, request, expected) in [
        (None, notify(&one, &[0]), Response::Refused),
        (Some(&other), notify(&one, &[0]), Response::Refused),
        (Some(&one), notify(&forged, &[5]), Response::Stranger),
        (Some(&one), notify(&one, &too_many), Response::Refused),
        (Some(&one), notify(&one, &[0, 5]), Response::Refused),
    ] {
        assert!(!request.is_lookup());
        assert_eq!(handle(&chord, from, request), expected);
        assert!(!precedes());
    }
    handle(&chord, Some(&one), notify(&one, &[0]));
    assert!(precedes());
}

#[test]
fn a_flood_of_members_leaves_the_table_bounded() {
    let settings = Settings {
        members: 40,
        ..Settings::for_copies(3)
    };
    let chord = lone_node(Scripted::new(|_, _| None), settings);
    for sender in (1..500).map(member) {
        handle(&chord, Some(&sender), notify(&sender, &[0]));
        assert!(chord.members().len() <= 50);
    }
}

#[test]
fn a_lookup_that_is_referred_on_for_ever_gives_up() {
    let mut count = 1;
    let host = Scripted::new(move |_, _| {
        count += 1;
        let closer = vec![NodeRef::Record(member(count).into())];
        let route = None;
        Some(Response::Step(Step { closer, route }))
    });
    let seeds = vec![member(1).into()];
    let router = Router::new(host.clone(), seeds, Settings::for_copies(3));
    let outcome = host.drive(200, router.route(Id::from_bytes([1; 32])));
    assert!(matches!(outcome, Some(Err(LookupError::DeadEnd { .. }))));
}

#[test]
fn no_mix_of_messages_panics_hangs_or_plants_a_forged_record() {
    for seed in 0..30 {
        let mut answers = Nonsense(Rng::with_seed(seed));
        let mut nonsense = Nonsense(answers.0.fork());
        let host = Scripted::new(move |_, request| answers.response(&request));
        let settings = Settings {
            successors: nonsense.0.usize(..12),
            members: nonsense.0.usize(..30),
            ..Settings::for_copies(3)
        };
        let chord = Chord::new(host.clone(), member(0), vec![member(1)], settings);
        let mut upkeep = pin!(chord.clone().run());
        for _ in 0..100 {
            let from = nonsense.member();
            let key = nonsense.key();
            handle(&chord, Some(&from), nonsense.request(&from));
            assert_eq!(host.drive(3, &mut upkeep), None);
            if let Ok(route) = host.drive(200, chord.route(key)).unwrap() {
                assert!(route.contains(key) && route.nodes[0].0 == route.through);
            }
            let is_sound = |it: &Arc<Member>| host.verify(it) && it.is_well_formed();
            assert!(chord.members().iter().all(is_sound));
            assert_eq!(chord.member(member(0).id).as_deref(), Some(&member(0)));
        }
    }
}

/// Makes messages from few nodes, slots and digests, so that they often come close to making sense.
struct Nonsense(Rng);

impl Nonsense {
    fn several<T>(&mut self, make: fn(&mut Self) -> T) -> Vec<T> {
        let most = if self.0.u8(..30) == 0 { 150 } else { 4 };
        (0..self.0.usize(..most)).map(|_| make(self)).collect()
    }

    fn maybe<T>(&mut self, make: fn(&mut Self) -> T) -> Option<T> {
        (self.0.u8(..4) != 0).then(|| make(self))
    }

    fn number(&mut self) -> u64 {
        [0, 1, 1, 1, 2, u64::MAX][self.0.usize(..6)]
    }

    fn key(&mut self) -> Id {
        member(self.0.u32(..12)).id.position(self.0.u16(..4))
    }

    fn member(&mut self) -> Arc<Member> {
        let mut member = member(self.0.u32(..12));
        member.version = self.number();
        match self.0.u8(..12) {
            0 => member.standing = MemberState::Left,
            1 => member.slots = self.several(|it| it.0.u16(..9)),
            2 => member.zone = Some("z".repeat(self.0.usize(..100))),
            3 => return Arc::new(member),
            _ => {}
        }
        Arc::new(signed(member))
    }

    fn node_ref(&mut self) -> NodeRef {
        let known = NodeRef::Known(member(self.0.u32(..12)).id);
        self.maybe(Self::member).map_or(known, NodeRef::Record)
    }

    fn listing(&mut self) -> Listing {
        let member = self.member();
        let retired = self.0.u8(..9) == 0;
        Listing { member, retired }
    }

    fn slot(&mut self) -> SlotDigest {
        let slot = self.0.u16(..4);
        let digest = self.maybe(Self::number);
        SlotDigest { slot, digest }
    }

    fn step(&mut self) -> Step {
        let route = self.maybe(|it| RouteHint {
            predecessor: it.node_ref(),
            nodes: it.several(Self::node_ref),
            whole: it.0.bool(),
        });
        let closer = self.several(Self::node_ref);
        Step { closer, route }
    }

    fn request(&mut self, from: &Arc<Member>) -> Request {
        let key = self.key();
        let knows = self.number();
        let hops = self.number() as u32;
        match self.0.u8(..7) {
            0 => Request::Find { key, knows },
            1 => Request::Members {
                have: self.several(Self::number),
            },
            2 => Request::Forward(Forward {
                origin: self.member(),
                ticket: self.number(),
                key,
                knows,
                hops,
            }),
            3 => Request::Deliver(Delivery {
                ticket: self.number(),
                hops,
                step: self.step(),
            }),
            _ => Request::Stabilize(Stabilize {
                sender: self.0.bool().then(|| from.clone()),
                sender_version: self.maybe(|_| ()).map_or(knows, |()| from.version),
                receiver_version: self.number(),
                knows,
                asks: self.several(Self::slot),
                offers: self.several(Self::slot),
            }),
        }
    }

    fn response(&mut self, request: &Request) -> Option<Response> {
        Some(match (self.0.u8(..16), request) {
            (0, _) => return None,
            (1, _) => Response::Stranger,
            (2, _) | (_, Request::Ping) => Response::Done,
            (3, _) | (_, Request::Members { .. }) => Response::Members(self.several(Self::listing)),
            (4, _) | (_, Request::Stabilize(_)) => Response::Neighbours(Neighbours {
                knows: self.number(),
                corrections: Vec::from_iter(self.maybe(Self::listing)),
                views: self.several(|it| View {
                    slot: it.slot().slot,
                    digest: it.number(),
                    predecessor: it.maybe(Self::node_ref),
                    successors: it.several(Self::node_ref),
                }),
            }),
            _ => Response::Step(self.step()),
        })
    }
}
