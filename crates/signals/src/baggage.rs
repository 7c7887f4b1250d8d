//! Identity from a W3C `baggage` header.

use percent_encoding::percent_decode_str;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Baggage {
    pub(crate) user: Option<String>,
    pub(crate) anonymous: Option<String>,
    pub(crate) session: Option<String>,
    pub(crate) conversation: Option<String>,
    pub(crate) response: Option<String>,
}

impl Baggage {
    /// Takes in one header. Members that are malformed or unknown are passed over, as the standard asks.
    pub fn read(&mut self, header: &str) {
        for member in header.split(',') {
            let Some((key, value)) = member.split(';').next().and_then(|pair| pair.split_once('=')) else { continue };
            let field = match key.trim() {
                "user.id" | "enduser.id" | "identity.user_id" | "identity.user.id" => &mut self.user,
                "identity.anonymous_id" | "identity.anonymous.id" | "enduser.pseudo.id" => &mut self.anonymous,
                "session.id" => &mut self.session,
                "gen_ai.conversation.id" => &mut self.conversation,
                "gen_ai.response.id" | "gen_ai.request.previous_response_id" => &mut self.response,
                _ => continue,
            };
            *field = Some(percent_decode_str(value.trim()).decode_utf8_lossy().into_owned());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_decoded_and_properties_left_out() {
        let mut baggage = Baggage::default();
        baggage.read("broken, identity.user_id = zo%C3%AB%2C1 ;ttl=3,other=x,session.id=a=b");
        assert_eq!((baggage.user.as_deref(), baggage.session.as_deref()), (Some("zoë,1"), Some("a=b")));
    }
}
