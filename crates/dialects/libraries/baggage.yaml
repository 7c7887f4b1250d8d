name: baggage
description: The names under which apps put their user in baggage, which span processors copy to every span
recognise:
  every_span: true
facts:
  user: [baggage.user.id, baggage.user_id, baggage.userId, baggage.enduser.id]
  likely_user: [app.user.id, usr.id, user_id, userId, user-id]
  session: baggage.session.id
