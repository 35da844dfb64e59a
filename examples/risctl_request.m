function reply = risctl_request(request, endpoint)
% Send one request to risctl and return its reply. Raises an error unless the daemon says ok.
% Octave needs its zeromq package. MATLAB needs pyzmq in the Python that pyenv names.
  if nargin < 2, endpoint = 'tcp://127.0.0.1:5556'; end
  text = '';
  if exist('OCTAVE_VERSION', 'builtin')
    pkg('load', 'zeromq');
    socket = zmq_socket(ZMQ_REQ);
    closing = onCleanup(@() zmq_close(socket));
    zmq_connect(socket, endpoint);
    zmq_send(socket, jsonencode(request));
    if zmq_poll(socket, 5000), text = char(zmq_recv(socket, 2^22)); end
  else
    socket = py.zmq.Context.instance().socket(py.zmq.REQ);
    closing = onCleanup(@() socket.close(int32(0)));
    socket.connect(endpoint);
    socket.send_string(jsonencode(request));
    if logical(py.bool(socket.poll(int32(5000)))), text = char(socket.recv_string()); end
  end
  if isempty(text), error('risctl:noAnswer', 'no answer from %s; is the daemon running?', endpoint); end
  reply = jsondecode(text);
  if ~reply.ok, error('risctl:refused', '%s: %s', reply.error.code, reply.error.message); end
end
